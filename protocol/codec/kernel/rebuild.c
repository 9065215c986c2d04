/* Rebuilds a frame's segments from its steps, and keeps their blocks. See
 * tests/reference_kernel/rebuild.py. */
#include "arena.h"

/* Under the lock. False if one is absent. */
static bool find_sources(const so_blocks *blocks, const so_step *step, so_span *sources) {
    for (size_t i = 0; i < step->name_count; i++) {
        const so_record *record = so_find(blocks, step->names[i]);
        if (!record)
            return false;
        sources[i] = so_data_of(record);
    }
    return true;
}

static bool plan_step(const so_blocks *blocks, so_step *step, so_span *literals, so_piece *piece) {
    so_span sources[SO_MAX_SOURCES];
    size_t share = piece->size = step->kind == SO_LITERAL ? step->size : 0;
    if (!find_sources(blocks, step, sources))
        return false;
    if (step->kind == SO_REFERENCE)
        piece->size = sources[0].size;
    if (step->kind == SO_DELTA && !so_measure(step->ops, &piece->size, &share))
        return false;
    if (share > literals->size)
        return false;
    step->literals = (so_span){literals->bytes, share};
    *literals = (so_span){literals->bytes + share, literals->size - share};
    return true;
}

size_t so_plan(const so_blocks *blocks, so_step *steps, size_t count, so_span literals, size_t room,
               so_piece *pieces) {
    size_t planned = 0, total = 0;
    so_read_lock(blocks->arena);
    while (planned < count && total <= room &&
           plan_step(blocks, steps + planned, &literals, pieces + planned))
        total += pieces[planned++].size;
    so_unlock(blocks->arena);
    return planned;
}

/* Under the lock. Since the plan was made, any block may have gone or been replaced. */
static bool rebuild_step(const so_blocks *blocks, const so_step *step, so_piece *piece,
                         uint8_t *out) {
    so_span sources[SO_MAX_SOURCES];
    if (step->kind == SO_DELTA)
        return find_sources(blocks, step, sources) &&
               so_patch(step->ops, step->literals, sources, step->name_count, out, piece->size);
    const so_record *record = so_find(blocks, step->names[0]);
    if (!record || record->size != piece->size)
        return false;
    memcpy(out, so_data_of(record).bytes, piece->size);
    piece->has_digest = record->has_digest;
    memcpy(piece->digest, record->digest, SO_DIGEST_SIZE);
    return true;
}

size_t so_rebuild(const so_blocks *blocks, const so_step *steps, size_t count, bool copy_literals,
                  so_piece *pieces, uint8_t *out, so_names *stale) {
    size_t done = 0;
    for (; done < count; done++) {
        const so_step *step = steps + done;
        pieces[done].has_digest = false;
        if (step->kind != SO_LITERAL) {
            so_read_lock(blocks->arena);
            bool rebuilt = rebuild_step(blocks, step, pieces + done, out);
            so_unlock(blocks->arena);
            if (!rebuilt)
                break;
        } else if (copy_literals) {
            memcpy(out, step->literals.bytes, step->literals.size);
        } else {
            continue;
        }
        out += pieces[done].size;
    }
    stale->count = 0;
    so_write_lock(blocks->arena);
    for (size_t place = 0; place < done; place++)
        for (size_t i = 0; i < steps[place].name_count; i++)
            so_use(blocks, steps[place].names[i], NULL, stale);
    so_unlock(blocks->arena);
    return done;
}

void so_keep(const so_blocks *blocks, so_segment *segments, const so_step *steps, size_t count,
             so_outcome *outcomes, so_names *stale) {
    stale->count = 0;
    for (size_t i = 0; i < count; i++) {
        so_segment *segment = segments + i;
        const uint8_t *digest = segment->has_digest ? segment->digest : NULL;
        so_likeness likeness = {0};
        so_write_lock(blocks->arena);
        const so_record *record = so_find(blocks, segment->name);
        bool known = so_holds(record, segment->block);
        if (!known) {
            so_unlock(blocks->arena);
            so_scan(segment->block, 0, true, &segment->scanned);
            likeness = so_liken(blocks, segment, steps + i);
            so_write_lock(blocks->arena);
            known = so_holds(record = so_find(blocks, segment->name), segment->block);
        }
        outcomes[i] = (so_outcome){.added = !known, .collided = record && !known, .likeness = likeness};
        if (known) {
            so_use(blocks, segment->name, digest, stale);
        } else {
            so_span anchors = {segment->scanned.anchors, 8 * segment->scanned.anchor_count};
            blocks->arena->misses++;
            so_learn(blocks, segment->name, segment->block, anchors, digest);
        }
        so_unlock(blocks->arena);
    }
}

void so_load_blocks(so_blocks blocks, const so_segment *segments, const double *stored_at, size_t count) {
    for (size_t i = 0; i < count; i++) {
        const so_segment *it = segments + i;
        so_span anchors = {it->scanned.anchors, 8 * it->scanned.anchor_count};
        blocks.now = stored_at[i];
        so_write_lock(blocks.arena);
        if (!so_find(&blocks, it->name))
            so_add(&blocks, it->name, it->block, anchors, NULL);
        so_record *record = so_find(&blocks, it->name);
        if (record && record->passes < SO_PASSES_IF_LOADED)
            record->passes = SO_PASSES_IF_LOADED;
        so_unlock(blocks.arena);
    }
}
