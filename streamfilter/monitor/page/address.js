// The address holds all that the reader has chosen: `id`, `sensor`, `span` and `q`. The view follows it.

export const chosen = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

const fragment = (choices) => `#${new URLSearchParams(Object.entries(choices).filter(([, value]) => value))}`;

export const linkTo = (id, sensor) => fragment({ q: chosen().q, span: chosen().span, id, sensor });

/** Changes some choices, without a step in the browser's history. */
export function amend(choices) {
  history.replaceState(null, "", fragment({ ...chosen(), ...choices }));
  dispatchEvent(new Event("hashchange"));
}
