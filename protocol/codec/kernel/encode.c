/* Turns a frame's segments into references, deltas and literals. See
 * tests/reference_kernel/encode.py. */
#include <stdlib.h>

#include "arena.h"

#define MAX_EXPECTED 6
#define MAX_SIMILAR 24
#define MAX_DRIFT (2 * SO_MAX_BLOCK)
#define MIN_DELTA 32
#define NAME_COST 10
#define MEMORY (1 << 20)
#define MAX_NAMED (SO_MAX_REFERENCES * 3 / 4 - 2)

typedef struct {
    size_t count, offset;
    uint64_t names[SO_MAX_SOURCES];
    so_span data[SO_MAX_SOURCES];
} sources;

static bool contains(const uint64_t *names, size_t count, uint64_t name) {
    while (count && names[count - 1] != name)
        count--;
    return count;
}

static void add_name(so_names *set, uint64_t name) {
    if (!contains(set->names, set->count, name))
        set->names[set->count++] = name;
}

static bool is_new(const so_position *position) { return position->recent_literals > MEMORY / 2; }

static void align(so_position *position, uint64_t name, size_t offset) {
    position->is_aligned = position->has_offset = true;
    position->aligned = name;
    position->offset = offset;
}

static void lose_alignment(so_position *position) {
    position->is_aligned = position->has_offset = false;
}

static const so_record *find_source(const so_blocks *blocks, const so_names *withheld, uint64_t name) {
    return contains(withheld->names, withheld->count, name) ? NULL : so_find(blocks, name);
}

static void add_source(sources *found, const so_record *record) {
    found->names[found->count] = record->name;
    found->data[found->count++] = so_data_of(record);
}

static void find_expected(const so_blocks *blocks, const so_position *position, size_t size,
                          const so_names *withheld, sources *found) {
    uint64_t name = position->aligned;
    bool more = position->is_aligned && (position->has_offset || so_successor(blocks, name, &name));
    found->offset = position->has_offset ? position->offset : 0;
    for (size_t covered = 0; more && covered < found->offset + size && found->count < MAX_EXPECTED;) {
        const so_record *record = find_source(blocks, withheld, name);
        if (!record)
            return;
        add_source(found, record);
        covered += record->size;
        more = so_successor(blocks, name, &name);
    }
}

static void find_similar(const so_blocks *blocks, const so_position *position,
                         const so_scanned *scanned, const so_names *withheld, sources *found) {
    so_prefetch_hints(blocks, (so_span){scanned->anchors, 8 * scanned->anchor_count});
    uint64_t names[MAX_SIMILAR], name;
    size_t count = 0, overlap = 0;
    for (size_t i = 0; i < scanned->anchor_count; i++) {
        if (!so_hint(blocks, so_load(scanned->anchors + 8 * i), &name))
            continue;
        overlap++;
        if (count < MAX_SIMILAR && !contains(names, count, name))
            names[count++] = name;
    }
    if (is_new(position) && overlap <= scanned->anchor_count / 2)
        return;
    for (size_t i = 0; i < count; i++) {
        const so_record *record = find_source(blocks, withheld, names[i]);
        if (record && !contains(found->names, found->count, names[i]))
            add_source(found, record);
    }
}

static so_span stash(so_encoded *out, const uint8_t *bytes, size_t size) {
    so_span copy = {memcpy(out->scratch, bytes, size), size};
    out->scratch += size;
    return copy;
}

/* A delta, or a literal if that would be no larger. False if memory ran out. */
static bool describe(so_position *position, so_span data, const sources *found, so_step *step,
                     so_encoded *out) {
    if (found->count && data.size >= MIN_DELTA) {
        so_delta delta;
        if (!so_match(data, found->data, found->count, found->offset, &delta))
            return false;
        if (delta.ops_size + NAME_COST * delta.used_count + delta.literals_size < data.size) {
            step->kind = SO_DELTA;
            step->ops = stash(out, delta.ops, delta.ops_size);
            step->literals = stash(out, delta.literals, delta.literals_size);
            for (; step->name_count < delta.used_count; step->name_count++)
                step->names[step->name_count] = found->names[delta.used[step->name_count]];
            align(position, found->names[delta.end_source], delta.end_offset);
        }
        free(delta.memory);
        if (step->kind == SO_DELTA)
            return true;
    }
    step->literals = data;
    if (found->count && found->offset + data.size <= MAX_DRIFT)
        align(position, found->names[0], found->offset + data.size);
    else
        lose_alignment(position);
    return true;
}

static bool describe_unknown(const so_blocks *blocks, so_position *position, so_segment *segment,
                             so_step *step, so_encoded *out) {
    bool continues = segment->block.size > segment->data.size;
    bool has_own_anchors = segment->scanned.anchor_count;
    if (segment->block.size && !has_own_anchors)
        so_scan(segment->block, 0, true, &segment->scanned);
    sources found;
    found.count = 0;
    so_read_lock(blocks->arena);
    find_expected(blocks, position, segment->data.size, &out->withheld, &found);
    find_similar(blocks, position, &segment->scanned, &out->withheld, &found);
    size_t room = out->named.count < MAX_NAMED ? MAX_NAMED - out->named.count : 0;
    found.count = found.count < room ? found.count : room;
    bool done = describe(position, segment->data, &found, step, out);
    so_unlock(blocks->arena);
    if (continues && has_own_anchors)
        so_scan(segment->block, 0, true, &segment->scanned);
    return done;
}

static void note_literals(so_position *position, size_t literals, size_t size) {
    position->recent_literals -= (size_t)((uint64_t)position->recent_literals * size / MEMORY);
    position->recent_literals += literals;
    if (is_new(position) && literals > size / 4)
        lose_alignment(position);
}

static void remember(const so_blocks *blocks, so_position *position, const so_segment *segment,
                     bool known, const so_step *step, so_outcome *outcome, so_encoded *out) {
    bool whole = segment->block.size == segment->data.size;
    const uint8_t *digest = whole && segment->has_digest ? segment->digest : NULL;
    so_write_lock(blocks->arena);
    for (size_t i = 0; i < step->name_count; i++) {
        add_name(&out->named, step->names[i]);
        so_use(blocks, step->names[i], NULL, &out->stale);
    }
    if (segment->block.size) {
        so_record *record = known ? so_find(blocks, segment->name) : NULL;
        /* The lock was let go since the comparison, so it is made again before a digest is kept. */
        if (digest && record && !record->has_digest && so_holds(record, segment->block)) {
            memcpy(record->digest, digest, SO_DIGEST_SIZE);
            record->has_digest = true;
        }
        if ((outcome->added = !known)) {
            so_span anchors = {segment->scanned.anchors, 8 * segment->scanned.anchor_count};
            blocks->arena->misses++;
            so_learn(blocks, segment->name, segment->block, anchors, digest);
        }
        outcome->follows_anew = so_follow(blocks, position->previous, segment->name);
        position->previous = segment->name;
    }
    so_unlock(blocks->arena);
    if (known) {
        align(position, segment->name, 0);
        position->has_offset = false;
    }
}

static bool encode_segment(const so_blocks *blocks, so_position *position, so_segment *segment,
                           so_step *step, so_outcome *outcome, so_encoded *out) {
    bool known = false;
    *outcome = (so_outcome){0};
    step->kind = SO_LITERAL;
    step->name_count = step->literals.size = 0;
    if (segment->block.size) {
        so_read_lock(blocks->arena);
        const so_record *record = find_source(blocks, &out->withheld, segment->name);
        known = so_holds(record, segment->block);
        outcome->collided = record && !known;
        so_unlock(blocks->arena);
    }
    size_t start = segment->block.size - segment->data.size;
    if (known && !start) {
        step->kind = SO_REFERENCE;
        step->names[step->name_count++] = segment->name;
    } else if (known) {
        sources itself = {1, start, {segment->name}, {segment->block}};
        if (!describe(position, segment->data, &itself, step, out))
            return false;
    } else if (!describe_unknown(blocks, position, segment, step, out)) {
        return false;
    }
    note_literals(position, step->literals.size, segment->data.size);
    if (segment->block.size && !known)
        outcome->likeness = so_liken(blocks, segment, step);
    remember(blocks, position, segment, known, step, outcome, out);
    return true;
}

bool so_encode(const so_blocks *blocks, so_position *position, so_segment *segments, size_t count,
               size_t most_literals, so_encoded *out) {
    size_t literals = 0;
    out->named.count = out->stale.count = 0;
    for (out->count = 0; out->count < count && literals < most_literals; out->count++) {
        so_step *step = out->steps + out->count;
        if (!encode_segment(blocks, position, segments + out->count, step,
                            out->outcomes + out->count, out))
            return false;
        literals += step->literals.size;
    }
    return true;
}
