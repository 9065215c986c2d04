"""Who goes next, among jobs that wait for a slot."""

from sendonce.protocol.slots import Claim, Slots


def order_of_service(asked):
    """`asked` has each claim's owner and cost. They all wait behind one that came first."""
    slots, served = Slots(), []
    holder = Claim(slots).join()
    waiting = [Claim(slots, owner).join(cost) for owner, cost in asked]
    while waiting:
        holder.release()
        (holder,) = (it for it in waiting if it.granted.is_set)
        waiting.remove(holder)
        served.append(holder.owner)
    return "".join(served)


def test_claims_that_cost_nothing_are_served_in_order():
    assert order_of_service([(owner, 0) for owner in "abacb"]) == "abacb"


def test_a_small_claim_passes_large_ones():
    assert order_of_service([("a", 1000), ("b", 1000), ("c", 1)]) == "cab"


def test_an_owner_with_many_claims_gets_no_more_than_its_share():
    assert order_of_service([("a", 10)] * 4 + [("b", 10)] * 2 + [("c", 35)]) == "ababaca"


def test_small_claims_do_not_starve_a_large_one():
    slots = Slots()
    holder, large = Claim(slots).join(), Claim(slots, "large").join(100)
    for _ in range(10):
        holder, before = Claim(slots, object()).join(10), holder
        before.release()
    assert large.granted.is_set


def test_a_claim_that_is_given_up_frees_no_slot_and_takes_none():
    slots = Slots()
    first, second, third = (Claim(slots).join() for _ in range(3))
    second.release()
    assert not third.granted.is_set
    first.release()
    assert third.granted.is_set and not second.granted.is_set
    first.release()
    assert not Claim(slots).join().granted.is_set
