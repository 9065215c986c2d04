"""What a changed stream costs, when its old version is only in a store."""

from sendonce.protocol.codec import kernel
from sendonce.protocol.codec.encoder import Encoder
from tests.cache.rounds import carry, literals_in, stream
from tests.cache.support import MIB, PEER, idle, make_blocks, running


async def test_a_block_that_is_mostly_explained_is_still_searched_for_the_rest(url):
    old = stream(8 * MIB)
    async with running(url) as cache:
        await carry(cache, old)
    # Each keeps its end, and so its cut. What goes in holds the anchor that the store is surest of.
    hosts = [it for it in old[:100] if len(it.data) > 40_000][:10]
    pieces = []
    for host, guest in zip(hosts, old[110::5], strict=False):
        ends = range(4096, len(guest.data) - 8192, 1024)
        least = min(kernel.unpacked(guest.anchors))
        parts = (guest.data[end - 4096 : end + 8000] for end in ends)
        part = next((it for it in parts if least in kernel.unpacked(kernel.scan(it, 0)[1])), b"")
        pieces += [part, host.data]
    assert sum(map(len, pieces[::2])) > 60_000
    async with running(url) as cache:
        namespace = cache.namespace(PEER, "", "branch")
        await carry(cache, hosts)
        literals = await literals_in(namespace, Encoder(7), b"".join(pieces))
    assert sum(literals) < 1000


async def test_the_stored_order_bridges_a_stretch_in_which_every_anchor_has_changed(url):
    old = stream(8 * MIB)
    async with running(url) as cache:
        await carry(cache, old)
    new = bytearray(b"".join(block.data for block in old)[: 2 * MIB])
    new[MIB::50] = bytes(it ^ 1 for it in new[MIB::50])
    async with running(url) as cache:
        namespace, encoder = cache.namespace(PEER, "", "branch"), Encoder(0)
        await literals_in(namespace, encoder, bytes(new[:MIB]))
        await idle(cache)
        (literals,) = await literals_in(namespace, encoder, bytes(new[MIB:]))
    assert literals < 0.1 * MIB


def test_blocks_that_are_loaded_ahead_do_not_push_out_one_that_a_frame_wants():
    space = kernel.Space(kernel.new_arena(2 * MIB), 7, 0.0, 0.0, has_store=True)
    wanted, *ahead = [(it.name, it.data, it.anchors, 0.0) for it in make_blocks(80)]
    kernel.load(space, [wanted])
    kernel.lacking(space, [wanted[0]], True)
    kernel.load(space, ahead)
    assert kernel.lacking(space, [it[0] for it in ahead], False)
    assert kernel.get_block(space, wanted[0])
