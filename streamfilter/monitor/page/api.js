/** Gives a route's answer, with the HTTP status as `refused` if it is a refusal. Throws if there is no answer. */
export async function get(route, parameters = {}) {
  const response = await fetch(`api/v1/${route}?${new URLSearchParams(parameters)}`, { signal: AbortSignal.timeout(15000) });
  const answer = await response.json();
  return response.ok ? answer : { ...answer, refused: response.status };
}
