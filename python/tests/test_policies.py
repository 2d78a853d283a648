import copy
import functools
import gc
import pickle
import random
import traceback
import weakref

import pytest
from policies import Fifo, Flush, Lru, Marking, Raises

import pagewarden
from pagewarden import check, compare

TRACE = [2**63 + 1000 * page for page in random.Random(1).choices(range(60), k=4000)]


@pytest.mark.parametrize(("ours", "theirs"), [(Fifo, "fifo"), (Lru, "lru"), (Flush, "fwf")])
@pytest.mark.parametrize("prefetch", ["none", "readahead"])
def test_a_class_has_the_counts_of_its_twin(ours, theirs, prefetch):
    trace = [at // 3 % 50 if at % 3 else page % 97 for at, page in enumerate(TRACE)]
    rows = compare(trace, [1, 2, 16, 40], [ours, theirs], prefetch=prefetch).rows
    assert [row["policy"] for row in rows[:2]] == [ours.__name__, theirs]
    assert [row["cost"] for row in rows[::2]] == [row["cost"] for row in rows[1::2]]


def test_a_policy_hears_the_traces_numbers_its_setup_and_the_weights():
    setups, weights = [], {}

    class Listens(Fifo):
        randomized = True

        def __init__(self, setup):
            super().__init__(setup)
            setups.append((setup.k, setup.seed, setup.heavy_cost))

        def victim(self, incoming):
            weights[incoming] = self.weight(incoming)
            return super().victim(incoming)

    trace = pagewarden.read_trace(TRACE, weights={TRACE[0]: 9, TRACE[1]: 4})
    assert compare(trace, 5, Listens, seed=7, trials=3).rows[0]["trials"] == 3
    assert sorted(setups) == [(5, 7, 9), (5, 8, 9), (5, 9, 9)]
    assert weights == dict.fromkeys(TRACE, 1) | {TRACE[0]: 9, TRACE[1]: 4}


def test_options_name_their_rows():
    class Nth(Fifo):
        def __init__(self, setup, at):
            super().__init__(setup)
            self.at = at

        def victim(self, incoming):
            page = self.queue[self.at]
            del self.queue[self.at]
            return page

    both = [functools.partial(Nth, at=at) for at in [0, -1]]
    rows = compare([1, 2, 3] * 4, 2, both).rows
    assert {row["policy"]: row["misses"] for row in rows} == {"Nth:at=0": 12, "Nth:at=-1": 9}
    with pytest.raises(ValueError, match="two policies are called `Fifo`"):
        compare(TRACE, 2, [Fifo, type("Fifo", (Lru,), {})])


def test_an_exception_comes_back_with_its_traceback():
    with pytest.raises(ZeroDivisionError) as caught:
        compare(TRACE, [2, 3, 4], ["lru", Raises])
    text = "".join(traceback.format_exception(caught.value))
    assert "return 1 // 0" in text
    assert "policy `Raises`: it raised ZeroDivisionError in `victim`" in text


@pytest.mark.parametrize(
    ("victim", "words"),
    [(None, "None, is not a page"), (-1, "-1, is not a page"), (5, "page 5, is not resident")],
)
def test_a_wrong_victim_is_an_error(victim, words):
    wrong = type("Wrong", (Fifo,), {"victim": lambda self, incoming: victim})
    with pytest.raises(pagewarden.Error, match=words):
        compare(TRACE, 2, wrong)


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        (Fifo(None), "not an instance"),
        (dict, "subclass of pagewarden.Policy"),
        (pagewarden.Policy, "must define `loaded`"),
        (type("Counts", (Fifo,), {"hits": 0}), "another name"),
    ],
)
def test_what_is_no_policy_is_refused(policy, words):
    with pytest.raises(TypeError, match=words):
        compare(TRACE, 2, policy)


def test_check_passes_good_policies_and_shrinks_the_failures_of_bad_ones():
    assert check([Fifo, Marking]).count("passes") == 2
    for change, words in [
        ({"randomized": False}, "must be declared randomized"),
        ({"watch": lambda self, pages: None}, "did not ask for"),
    ]:
        with pytest.raises(pagewarden.Error, match=words):
            check(type("Bad", (Marking,), change))
    with pytest.raises(
        pagewarden.Error, match=r"(?s)return 1 // 0.*shortest failing trace: \d+ \d+\n"
    ):
        check(Raises)


def test_a_policy_can_be_built_and_copied_by_hand():
    policy = Marking(pagewarden.Setup(2, seed=5))
    for page in [1, 2]:
        policy.loaded(page)
    copies = [copy.deepcopy(policy), pickle.loads(pickle.dumps(policy))]
    assert {it.victim(3) for it in copies} == {policy.victim(3)}


def test_instances_are_freed():
    alive = weakref.WeakSet()

    class Noted(Lru):
        def __init__(self, setup):
            super().__init__(setup)
            alive.add(self)

    assert len(compare(TRACE, "1..16", Noted).rows) == 16
    gc.collect()
    assert not alive
