"""What the group's leader decides: whose config counts, and who filters, copies and stands by. No I/O."""

from collections import Counter
from collections.abc import Mapping
from functools import partial

import msgspec

from streamfilter.kafka.provenance import Fingerprint
from streamfilter.kafka.repartition.copiers import Copier


class Offer(msgspec.Struct, kw_only=True):
    """What a member says of itself when it joins."""

    config: Fingerprint
    output: Fingerprint | None = None
    """None from an earlier release. It is apart from `config`, which that release compares whole."""
    revision: int = 0
    partitions: int
    copiers: int = 0
    """The most that would have something to copy."""
    owned: list[int] = []
    following: list[int] = []
    standby: bool = False
    generation: int = -1
    """Of its last assignment."""
    started: float = 0.0
    nonce: str = ""


class Share(msgspec.Struct, kw_only=True):
    """What a member is given."""

    config: Fingerprint
    output: Fingerprint | None = None
    """With `config`, the group's. A member whose own differ is given nothing, and must stop."""
    revision: int = 0
    partitions: int
    copiers: int = 0
    """With `partitions`, the most that any member offered."""
    owned: list[int] = []
    following: list[int] = []
    copier: Copier | None = None
    nonce: str = ""
    """The offer's. A static member that restarts gets its predecessor's share, with another."""


def assign(offers: Mapping[str, Offer | None]) -> dict[str, Share]:
    """Share out the work. None is the offer of an earlier release, which knows only one copier."""
    known = {member: offer for member, offer in offers.items() if offer}
    ruling = _prevailing(list(known.values()))
    config, revision = ruling.config, ruling.revision
    stating = [offer for offer in known.values() if offer.config == config and offer.output is not None]
    output = _prevailing(stating).output if stating else None
    blank = Offer(config=config, partitions=0)
    accepted = {member: offer or blank for member, offer in sorted(offers.items())}
    accepted = {
        member: offer
        for member, offer in accepted.items()
        if offer.config == config and offer.output in (None, output)
    }
    partitions = max(offer.partitions for offer in accepted.values())
    copiers = max(offer.copiers for offer in accepted.values())
    share = partial(Share, config=config, output=output, revision=revision)
    shares = {
        member: share(partitions=partitions, copiers=copiers, nonce=(offer or blank).nonce)
        for member, offer in offers.items()
    }
    owned = _share_partitions(accepted, partitions)
    following = _share_standbys(accepted, owned, partitions)
    for member in accepted:
        shares[member].owned, shares[member].following = sorted(owned[member]), following[member]
    active = sorted(filter(owned.get, owned), key=lambda member: min(owned[member]))
    copying = active[: copiers if len(known) == len(offers) else min(copiers, 1)]
    for number, member in enumerate(copying):
        shares[member].copier = Copier(number, len(copying))
    return shares


def _prevailing(offers: list[Offer]) -> Offer:
    """Choose whose config counts: by revision, then one at work, then the commonest, then the oldest."""

    def rank(offer: Offer) -> tuple[int, int, int, float]:
        alike = sum((other.config, other.output) == (offer.config, offer.output) for other in offers)
        return offer.revision, offer.generation, alike, -offer.started

    return max(offers, key=rank)


def _share_partitions(offers: dict[str, Offer], partitions: int) -> dict[str, list[int]]:
    """Balance the partitions to within one, moving as few as possible, and to warm standbys if it can."""
    latest_last = sorted(offers, key=lambda member: offers[member].generation)
    holder = {n: member for member in latest_last for n in offers[member].owned if n < partitions}
    owned = {member: sorted(n for n in holder if holder[n] == member) for member in offers}
    least, extra = divmod(partitions, len(offers))
    for rank, member in enumerate(sorted(offers, key=lambda member: -len(owned[member]))):
        own, most = owned[member], least + (rank < extra)
        if len(own) > most:
            owned[member] = [own[k * len(own) // most] for k in range(most)]

    def has_room(member: str) -> bool:
        full = sum(len(own) > least for own in owned.values())
        return len(owned[member]) < least + (full < extra)

    free = set(range(partitions)).difference(*owned.values())
    for member, offer in offers.items():
        for partition in offer.following:
            if partition in free and has_room(member):
                owned[member].append(partition)
                free.remove(partition)
    for partition in sorted(free):
        min(owned.values(), key=len).append(partition)
    return owned


def _share_standbys(
    offers: dict[str, Offer], owned: dict[str, list[int]], partitions: int
) -> dict[str, list[int]]:
    """Give each partition one follower, where a member is willing. Spare workers come first."""
    willing = [member for member, offer in offers.items() if offer.standby]
    willing = [member for member in willing if not owned[member]] or willing
    following: dict[str, list[int]] = {member: [] for member in offers}
    owner = {n: member for member, own in owned.items() for n in own}
    # A failed worker's partitions are spread over the others, so its followers should be too.
    pairs = Counter[tuple[str, str]]()

    def cost(member: str, partition: int) -> tuple[int, bool, int]:
        cold = partition not in offers[member].following
        return pairs[owner[partition], member], cold, len(following[member])

    for partition in range(partitions):
        if costs := {member: cost(member, partition) for member in willing if member != owner[partition]}:
            chosen = min(costs, key=costs.__getitem__)
            following[chosen].append(partition)
            pairs[owner[partition], chosen] += 1
    return following
