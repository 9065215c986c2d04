/* Finds the block that a new one is a near-copy of, so that a store can keep just the difference.
 * See tests/reference_kernel/likeness.py. */
#include <stdlib.h>

#include "arena.h"

#define SHARED_ONE_IN 3

/* Under the lock. The block that most of these anchors lead to, if enough of them do. */
static const so_record *most_alike(const so_blocks *blocks, const so_scanned *scanned) {
    uint64_t names[SO_MAX_ANCHORS], name;
    size_t votes[SO_MAX_ANCHORS], count = 0, most = scanned->anchor_count / SHARED_ONE_IN;
    so_prefetch_hints(blocks, (so_span){scanned->anchors, 8 * scanned->anchor_count});
    for (size_t i = 0; i < scanned->anchor_count; i++) {
        if (!so_hint(blocks, so_load(scanned->anchors + 8 * i), &name))
            continue;
        size_t at = 0;
        while (at < count && names[at] != name)
            at++;
        if (at == count)
            names[count] = name, votes[count++] = 0;
        votes[at]++;
    }
    const so_record *best = NULL, *record;
    for (size_t at = 0; at < count; at++)
        if (votes[at] > most && (record = so_find(blocks, names[at])))
            best = record, most = votes[at];
    return best;
}

/* Empty unless the delta is small enough to be worth keeping. */
static so_likeness likeness_of(uint64_t source, so_span ops, so_span literals, size_t block_size) {
    size_t size = ops.size + literals.size;
    uint8_t *bytes = size <= block_size / SO_DELTA_SHARE ? malloc(size) : NULL;
    if (!bytes)
        return (so_likeness){0};
    memcpy(bytes, ops.bytes, ops.size);
    memcpy(bytes + ops.size, literals.bytes, literals.size);
    return (so_likeness){source, bytes, ops.size, literals.size};
}

so_likeness so_liken(const so_blocks *blocks, const so_segment *segment, const so_step *step) {
    so_likeness likeness = {0};
    so_span block = segment->block;
    bool crossed_as_delta = step->kind == SO_DELTA && segment->data.size == block.size;
    if (!blocks->has_store || (crossed_as_delta && step->literals.size > block.size / SO_DELTA_SHARE))
        return likeness;
    if (crossed_as_delta && step->name_count == 1 && step->names[0] != segment->name)
        likeness = likeness_of(step->names[0], step->ops, step->literals, block.size);
    if (likeness.bytes)
        return likeness;
    so_delta delta = {0};
    so_read_lock(blocks->arena);
    const so_record *record = so_find(blocks, segment->name) ? NULL : most_alike(blocks, &segment->scanned);
    so_span source = record ? so_data_of(record) : (so_span){0};
    if (record && so_match(block, &source, 1, 0, &delta))
        likeness = likeness_of(record->name, (so_span){delta.ops, delta.ops_size},
                               (so_span){delta.literals, delta.literals_size}, block.size);
    so_unlock(blocks->arena);
    free(delta.memory);
    return likeness;
}
