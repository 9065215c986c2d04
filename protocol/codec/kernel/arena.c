/* Blocks lie end to end in a ring, so no mix of sizes can leave gaps.
 * tests/reference_kernel/arena.py explains. */
#include "arena.h"

#define HINT_SHARE 32
#define BYTES_PER_BUCKET 4096
#define ALIGNMENT 16
#define GAP_SHARE 64
#define PASSING_SHARE 16
#define YOUNG_SHARE 4
#define LARGEST_RECORD (SO_RECORD_HEADER + 8 * SO_MAX_ANCHORS + SO_MAX_BLOCK)

_Static_assert(sizeof(so_record) <= SO_RECORD_HEADER, "a record's header has outgrown its place");

static size_t cost_of(size_t anchors_size, size_t size) {
    return (SO_RECORD_HEADER + anchors_size + size + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
}

static size_t record_cost(const so_record *record) {
    return cost_of(so_anchors_of(record).size, record->size);
}

/* A record that starts near the end of the ring runs on past it, so that none is ever split. */
size_t so_arena_memory(size_t size) { return size + LARGEST_RECORD + 2 * SO_BUCKET_SIZE; }

bool so_arena_open(so_arena *arena, uint8_t *memory, size_t size) {
    size_t hints_size = (size / HINT_SHARE / SO_BUCKET_SIZE + 1) * SO_BUCKET_SIZE;
    size_t bucket_count = size / BYTES_PER_BUCKET / 2 * 2 + 2;
    size_t tables = hints_size + 8 * bucket_count;
    *arena = (so_arena){
        .hints = memory,
        .hints_size = hints_size,
        .buckets = (so_record **)(memory + hints_size),
        .bucket_count = bucket_count,
        .ring = memory + tables,
        .capacity = size > tables ? (size - tables) / ALIGNMENT * ALIGNMENT : 0,
    };
    return !pthread_rwlock_init(&arena->lock, NULL);
}

void so_arena_close(so_arena *arena) { pthread_rwlock_destroy(&arena->lock); }

static so_record *record_at(const so_arena *arena, uint64_t position) {
    return (so_record *)(arena->ring + position % arena->capacity);
}

static uint64_t mix(uint64_t value) {
    value *= SO_MIX;
    return (value ^ value >> 32) * SO_MIX;
}

/* The pointer that leads to the block, or else the null one that ends its bucket. */
static so_record **link_to(const so_arena *arena, uint64_t space, uint64_t name) {
    so_record **link = &arena->buckets[(mix(name ^ space) >> 24) % arena->bucket_count];
    while (*link && ((*link)->name != name || (*link)->space != space))
        link = &(*link)->next;
    return link;
}

so_record *so_find(const so_blocks *blocks, uint64_t name) {
    return *link_to(blocks->arena, blocks->space, name);
}

so_record *so_next_record(const so_arena *arena, uint64_t *position) {
    if (*position < arena->tail)
        *position = arena->tail;
    if (*position >= arena->head)
        return NULL;
    so_record *record = record_at(arena, *position);
    *position += record_cost(record);
    return record;
}

bool so_hint(const so_blocks *blocks, uint64_t anchor, uint64_t *name) {
    const so_arena *arena = blocks->arena;
    return so_index_get(arena->hints, arena->hints_size, anchor ^ blocks->space, name);
}

bool so_successor(const so_blocks *blocks, uint64_t name, uint64_t *successor) {
    return so_hint(blocks, ~name, successor);
}

void so_prefetch_hints(const so_blocks *blocks, so_span anchors) {
    const so_arena *arena = blocks->arena;
    for (size_t at = 0; at + 8 <= anchors.size; at += 8)
        so_index_prefetch(arena->hints, arena->hints_size, so_load(anchors.bytes + at) ^ blocks->space);
}

static void put_hints(so_arena *arena, uint64_t space, so_span anchors, uint64_t name) {
    for (size_t at = 0; at + 8 <= anchors.size; at += 8)
        so_index_put(arena->hints, arena->hints_size, so_load(anchors.bytes + at) ^ space, name);
}

void so_put_hints(const so_blocks *blocks, so_span anchors, uint64_t name) {
    put_hints(blocks->arena, blocks->space, anchors, name);
}

bool so_follow(const so_blocks *blocks, uint64_t name, uint64_t successor) {
    uint64_t before;
    bool known = so_successor(blocks, name, &before) && before == successor;
    so_index_put(blocks->arena->hints, blocks->arena->hints_size, ~name ^ blocks->space, successor);
    return !known;
}

static void set_digest(so_record *record, const uint8_t *digest) {
    if (digest) {
        memcpy(record->digest, digest, SO_DIGEST_SIZE);
        record->has_digest = true;
    }
}

static void note_sighting(const so_blocks *blocks, const so_record *record, bool was_held) {
    so_arena *arena = blocks->arena;
    so_span anchors = so_anchors_of(record);
    uint64_t mark = anchors.size ? so_load(anchors.bytes + anchors.size - 8) : record->name;
    uint64_t key = mix(mark ^ blocks->seed);
    arena->clock += record->size;
    if (key < arena->sample_below && arena->sighting_count < SO_MAX_SIGHTINGS)
        arena->sightings[arena->sighting_count++] =
            (so_sighting){key, record->space, record->name, arena->clock, record->size, was_held};
}

static bool is_young(const so_arena *arena, const so_record *record) {
    uint64_t at = (uint64_t)((const uint8_t *)record - arena->ring);
    return (arena->head - at) % arena->capacity < arena->capacity / YOUNG_SHARE;
}

void so_use(const so_blocks *blocks, uint64_t name, const uint8_t *digest, so_names *stale) {
    so_record *record = so_find(blocks, name);
    if (!record)
        return;
    blocks->arena->hits++;
    note_sighting(blocks, record, true);
    record->passes = blocks->has_store && is_young(blocks->arena, record) ? 0 : SO_PASSES_IF_USED;
    set_digest(record, digest);
    size_t room = sizeof stale->names / sizeof *stale->names;
    if (record->stored_at < blocks->refresh_before && stale->count < room) {
        record->stored_at = blocks->now;
        stale->names[stale->count++] = name;
    }
}

static void unlink_record(so_arena *arena, so_record *record) {
    *link_to(arena, record->space, record->name) = record->next;
    record->live = false;
    arena->passing -= record->passing ? record_cost(record) : 0;
}

static void link_record(so_arena *arena, so_record *record) {
    record->next = NULL;
    record->live = true;
    arena->passing += record->passing ? record_cost(record) : 0;
    *link_to(arena, record->space, record->name) = record;
    arena->head += record_cost(record);
    put_hints(arena, record->space, so_anchors_of(record), record->name);
}

void so_remove(const so_blocks *blocks, uint64_t name) {
    so_record *record = so_find(blocks, name);
    if (record)
        unlink_record(blocks->arena, record);
}

void so_let_pass(const so_blocks *blocks, uint64_t name) {
    so_record *record = so_find(blocks, name);
    if (record && !record->passing) {
        record->passing = true;
        record->chosen = false;
        record->passes = 0;
        blocks->arena->passing += record_cost(record);
    }
}

static void make_room(so_arena *arena, size_t needed) {
    size_t wanted = needed + arena->capacity / GAP_SHARE, moved = 0;
    while (arena->head != arena->tail && arena->head - arena->tail + wanted > arena->capacity) {
        so_record *oldest = record_at(arena, arena->tail);
        size_t cost = record_cost(oldest);
        bool shielded = oldest->chosen && arena->passing > arena->capacity / PASSING_SHARE;
        bool live = oldest->live, spared = live && (shielded || oldest->passes);
        if (spared && moved >= GAP_SHARE * needed) {
            if (arena->head - arena->tail + needed <= arena->capacity)
                return;
            spared = false;
        }
        if (live)
            unlink_record(arena, oldest);
        arena->tail += cost;
        if (spared) {
            oldest->passes -= !shielded;
            link_record(arena, memmove(record_at(arena, arena->head), oldest, cost));
            moved += cost;
        } else {
            arena->evictions += live;
        }
    }
}

void so_add(const so_blocks *blocks, uint64_t name, so_span data, so_span anchors,
            const uint8_t *digest) {
    so_arena *arena = blocks->arena;
    anchors.size = anchors.size < 8 * SO_MAX_ANCHORS ? anchors.size / 8 * 8 : 8 * SO_MAX_ANCHORS;
    size_t cost = cost_of(anchors.size, data.size);
    so_remove(blocks, name);
    if (data.size > SO_MAX_BLOCK || cost > arena->capacity)
        return;
    so_prefetch_hints(blocks, anchors);
    make_room(arena, cost);
    so_record *record = record_at(arena, arena->head);
    *record = (so_record){
        .space = blocks->space,
        .name = name,
        .stored_at = blocks->now,
        .size = (uint32_t)data.size,
        .anchor_count = (uint16_t)(anchors.size / 8),
        .chosen = arena->passing > 0,
        .passes = arena->passing > 0,
    };
    set_digest(record, digest);
    uint8_t *contents = (uint8_t *)record + SO_RECORD_HEADER;
    memcpy(contents, anchors.bytes, anchors.size);
    memcpy(contents + anchors.size, data.bytes, data.size);
    link_record(arena, record);
}

void so_learn(const so_blocks *blocks, uint64_t name, so_span data, so_span anchors,
              const uint8_t *digest) {
    so_add(blocks, name, data, anchors, digest);
    const so_record *record = so_find(blocks, name);
    if (record)
        note_sighting(blocks, record, false);
}
