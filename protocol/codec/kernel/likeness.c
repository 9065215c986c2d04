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

so_likeness so_liken(const so_blocks *blocks, const so_segment *segment) {
    so_likeness likeness = {0};
    so_delta delta = {0};
    if (!blocks->has_store)
        return likeness;
    so_read_lock(blocks->arena);
    const so_record *record = so_find(blocks, segment->name) ? NULL : most_alike(blocks, &segment->scanned);
    so_span source = record ? so_data_of(record) : (so_span){0};
    bool matched = record && so_match(segment->block, &source, 1, 0, &delta);
    likeness.source = record ? record->name : 0;
    so_unlock(blocks->arena);
    size_t size = delta.ops_size + delta.literals_size;
    if (matched && size <= segment->block.size / SO_DELTA_SHARE && (likeness.bytes = malloc(size))) {
        memcpy(likeness.bytes, delta.ops, likeness.ops_size = delta.ops_size);
        memcpy(likeness.bytes + delta.ops_size, delta.literals, likeness.literals_size = delta.literals_size);
    }
    free(delta.memory);
    return likeness;
}
