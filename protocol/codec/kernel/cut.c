/* Cuts a frame's bytes into blocks, and recognises those that the arena has. See
 * tests/reference_kernel/cut.py. */
#include "arena.h"

static void recognise(so_segment *segment, const so_record *record) {
    segment->name = record->name;
    segment->named = true;
    segment->has_digest = record->has_digest;
    memcpy(segment->digest, record->digest, SO_DIGEST_SIZE);
}

/* Whether the block that came next last time comes next now, and so needs no scan. */
static bool take_expected(const so_blocks *blocks, uint64_t *previous, so_span rest,
                          so_segment *segment) {
    so_read_lock(blocks->arena);
    const so_record *next = so_successor(blocks, *previous, previous) ? so_find(blocks, *previous) : NULL;
    if (next && next->size && next->size <= rest.size) {
        so_span data = {rest.bytes, next->size};
        so_scan(data, data.size - 1, true, &segment->scanned);
        if (segment->scanned.cut && so_holds(next, data)) {
            segment->data = data;
            recognise(segment, next);
        }
    }
    so_unlock(blocks->arena);
    segment->scanned.anchor_count = 0;
    return segment->named;
}

static void find_by_anchor(const so_blocks *blocks, uint64_t *previous, so_segment *segment) {
    const so_scanned *scanned = &segment->scanned;
    if (!scanned->anchor_count)
        return;
    so_read_lock(blocks->arena);
    if (so_hint(blocks, so_load(scanned->anchors + 8 * (scanned->anchor_count - 1)), previous)) {
        const so_record *alike = so_find(blocks, *previous);
        if (so_holds(alike, segment->data))
            recognise(segment, alike);
    }
    so_unlock(blocks->arena);
}

size_t so_cut(const so_blocks *blocks, uint64_t previous, so_span data, so_segment *out,
              size_t room, bool *open) {
    size_t count = 0;
    for (*open = false; data.size && count < room; count++) {
        so_segment *segment = out + count;
        segment->named = segment->has_digest = false;
        if (!take_expected(blocks, &previous, data, segment)) {
            so_scan(data, 0, true, &segment->scanned);
            *open = !segment->scanned.cut;
            segment->data = (so_span){data.bytes, *open ? data.size : segment->scanned.cut};
            if (!*open)
                find_by_anchor(blocks, &previous, segment);
        }
        data = (so_span){data.bytes + segment->data.size, data.size - segment->data.size};
    }
    return count;
}
