"""The leader's decisions, with no broker."""

from hypothesis import given, settings
from hypothesis import strategies as st

from streamfilter.config import parse_config
from streamfilter.kafka.assignment import Offer, assign
from streamfilter.kafka.provenance import differences, fingerprint
from streamfilter.kafka.repartition.copiers import Copier
from tests.kafka.rig import GREENHOUSE

OURS, THEIRS = {"input.values": "a"}, {"input.values": "b"}


def rebalance(shares, members, partitions, **options):
    def offer(member):
        last = shares.get(member)
        held = {"owned": last.owned, "following": last.following, "generation": 1} if last else {}
        return Offer(config=OURS, partitions=partitions, **held, **options)

    return assign({member: offer(member) for member in members})


def owners(shares):
    return {partition: member for member, share in shares.items() for partition in share.owned}


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 30), st.lists(st.sampled_from("abcdefg"), max_size=12), st.booleans())
def test_only_the_partitions_of_a_member_that_joins_or_leaves_move(partitions, changes, standby):
    members = {"m"}
    shares = rebalance({}, members, partitions, standby=standby)
    for member in changes:
        members ^= {member}
        before, shares = owners(shares), rebalance(shares, members, partitions, standby=standby, copiers=3)
        assert sorted(n for share in shares.values() for n in share.owned) == list(range(partitions))
        sizes = [len(share.owned) for share in shares.values()]
        assert max(sizes) - min(sizes) <= 1
        assert all(before[n] == owner or member in (before[n], owner) for n, owner in owners(shares).items())
        followed = sorted(n for share in shares.values() for n in share.following)
        assert followed == (list(range(partitions)) if standby and len(members) > 1 else [])
        assert not any({*share.owned} & {*share.following} for share in shares.values())
        count = min(3, partitions, len(members))
        assert sorted(share.copier for share in shares.values() if share.copier) == [
            (number, count) for number in range(count)
        ]


def test_a_failed_workers_partitions_go_to_those_that_follow_them():
    for partitions, members in (12, "abc"), (12, "abcd"), (2, "abc"), (1, "abcd"):
        shares = rebalance({}, members, partitions, standby=True)
        after = rebalance(shares, members[1:], partitions, standby=True)
        assert shares["a"].owned
        assert all(n in shares[owners(after)[n]].following for n in shares["a"].owned)


def test_the_config_at_work_prevails_over_any_number_of_newcomers():
    newcomer = Offer(config=THEIRS, partitions=9)
    shares = assign({"a": newcomer, "b": newcomer, "c": Offer(config=OURS, partitions=2, generation=1)})
    assert [share.owned for share in shares.values()] == [[], [], [0, 1]]
    assert shares["a"].config == OURS


def test_a_group_with_a_member_of_an_earlier_release_has_one_copier_beside_partition_0():
    shares = assign({"a": None, "b": Offer(config=OURS, partitions=4, copiers=4, owned=[0, 1])})
    assert (shares["a"].owned, shares["a"].copier) == ([2, 3], None)
    assert (shares["b"].owned, shares["b"].copier) == ([0, 1], Copier(0, 1))


def test_the_fingerprint_covers_what_is_read_and_where_it_goes_and_nothing_else():
    def differing(**tables):
        base = {"models": {"m": GREENHOUSE}}
        return differences(fingerprint(parse_config(base)), fingerprint(parse_config(base | tables)))

    assert differing(input={"values": "rh"}, kafka={"output_topic": "o"}) == [
        "input.values",
        "kafka.output_topic",
    ]
    assert differing(kafka={"input_topic": ["readings"], "standby": True, "bootstrap_servers": "b:1"}) == []
    assert differing(models={"m": GREENHOUSE | {"sensor_variance": 1}}, output={"precision": "single"}) == []
    assert differing(input={"schema_registry": "http://user:secret@localhost"}) == []


def test_a_higher_revision_prevails_over_those_at_work():
    at_work = Offer(config=OURS, output={}, partitions=2, generation=7, owned=[0, 1])
    shares = assign({"a": at_work, "b": at_work, "c": Offer(config=THEIRS, revision=1, partitions=2)})
    assert [share.owned for share in shares.values()] == [[], [], [0, 1]]
    assert (shares["a"].config, shares["a"].revision) == (THEIRS, 1)


def test_outputs_must_agree_but_a_release_that_states_none_is_let_in():
    rows, influx = {"output.layout": "a"}, {"output.layout": "a", "output.format": "b"}
    offers = {
        "earlier": Offer(config=OURS, partitions=2, generation=3, started=0.0),
        "ours": Offer(config=OURS, output=rows, partitions=2, generation=3, started=1.0),
        "other": Offer(config=OURS, output=influx, partitions=2),
    }
    assert [(len(share.owned), share.output) for share in assign(offers).values()] == [
        (1, rows),
        (1, rows),
        (0, rows),
    ]
