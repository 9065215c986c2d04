/* Blocks in one buffer of fixed size, and the stages of a frame that work on them. */
#ifndef SENDONCE_ARENA_H
#define SENDONCE_ARENA_H

#include <pthread.h>

#include "kernel.h"

/* arena.c */

/* A block's header. Its anchors follow, and then its bytes. */
typedef struct so_record {
    struct so_record *next; /* in its bucket */
    uint64_t space, name;
    double stored_at;
    uint32_t size;
    uint16_t anchor_count;
    uint8_t passes; /* of the ring's tail, that it will outlast */
    bool live, has_digest, passing, chosen;
    uint8_t digest[SO_DIGEST_SIZE];
} so_record;

#define SO_RECORD_HEADER 80
#define SO_PASSES_IF_USED 1
#define SO_PASSES_IF_LOADED 2
#define SO_PASSES_IF_WANTED 3

/* A sampled block that a frame has used or added. */
typedef struct {
    uint64_t key, space, name, clock;
    size_t size;
    bool was_held;
} so_sighting;

#define SO_MAX_SIGHTINGS 512

typedef struct {
    pthread_rwlock_t lock;
    uint8_t *hints, *ring;
    so_record **buckets;
    size_t hints_size, bucket_count, capacity;
    uint64_t head, tail; /* bytes ever written to the ring, and ever taken off it */
    uint64_t hits, misses, evictions;
    size_t passing;              /* bytes of the records that are let pass */
    uint64_t clock, sample_below; /* bytes that frames have used or added; keys that are sampled */
    size_t sighting_count;
    so_sighting sightings[SO_MAX_SIGHTINGS];
} so_arena;

/* One peer's blocks, and what concerns the store behind them. `Space` in values.py explains. */
typedef struct {
    so_arena *arena;
    uint64_t space;
    double now, refresh_before;
    uint64_t seed;
    int has_store;
} so_blocks;

typedef struct {
    size_t count;
    uint64_t names[SO_MAX_REFERENCES + SO_MAX_SEGMENTS];
} so_names;

/* `memory` holds so_arena_memory(size) bytes of zeros, which are touched only as they are needed. */
size_t so_arena_memory(size_t size);
bool so_arena_open(so_arena *arena, uint8_t *memory, size_t size);
void so_arena_close(so_arena *arena);

static inline void so_read_lock(so_arena *arena) { pthread_rwlock_rdlock(&arena->lock); }
static inline void so_write_lock(so_arena *arena) { pthread_rwlock_wrlock(&arena->lock); }
static inline void so_unlock(so_arena *arena) { pthread_rwlock_unlock(&arena->lock); }

static inline so_span so_anchors_of(const so_record *record) {
    return (so_span){(const uint8_t *)record + SO_RECORD_HEADER, 8 * (size_t)record->anchor_count};
}

static inline so_span so_data_of(const so_record *record) {
    so_span anchors = so_anchors_of(record);
    return (so_span){anchors.bytes + anchors.size, record->size};
}

static inline bool so_holds(const so_record *record, so_span data) {
    return record && record->size == data.size &&
           !memcmp(so_data_of(record).bytes, data.bytes, data.size);
}

/* Hints lie at random in a large table. Asking for all at once waits for memory only once. */
void so_prefetch_hints(const so_blocks *blocks, so_span anchors);

/* These need the lock, of either kind. A record may move or go as soon as it is let go. */
so_record *so_find(const so_blocks *blocks, uint64_t name);
so_record *so_next_record(const so_arena *arena, uint64_t *position);
bool so_hint(const so_blocks *blocks, uint64_t anchor, uint64_t *name);
bool so_successor(const so_blocks *blocks, uint64_t name, uint64_t *successor);

/* These need the write lock. */
void so_use(const so_blocks *blocks, uint64_t name, const uint8_t *digest, so_names *stale);
void so_add(const so_blocks *blocks, uint64_t name, so_span data, so_span anchors,
            const uint8_t *digest);
/* Like so_add, for a block that has just crossed. */
void so_learn(const so_blocks *blocks, uint64_t name, so_span data, so_span anchors,
              const uint8_t *digest);
void so_let_pass(const so_blocks *blocks, uint64_t name);
void so_remove(const so_blocks *blocks, uint64_t name);
void so_put_hints(const so_blocks *blocks, so_span anchors, uint64_t name);
bool so_follow(const so_blocks *blocks, uint64_t name, uint64_t successor); /* true if it is news */

/* The rest take the lock themselves, for one segment at a time. */

typedef struct {
    so_span data;   /* its bytes in this frame */
    so_span block;  /* the whole block, which ends with `data`; empty unless there is one to keep */
    uint64_t name;
    bool named, has_digest;
    uint8_t digest[SO_DIGEST_SIZE];
    so_scanned scanned;
} so_segment;

/* How a segment crosses. */
typedef enum { SO_LITERAL, SO_REFERENCE, SO_DELTA } so_kind;

typedef struct {
    so_kind kind;
    size_t size; /* of a literal */
    so_span ops, literals;
    size_t name_count;
    uint64_t names[SO_MAX_SOURCES];
} so_step;

/* cut.c: `data` starts a block. Returns the count; `open` says that the last has not ended. */
size_t so_cut(const so_blocks *blocks, uint64_t previous, so_span data, so_segment *out,
              size_t room, bool *open);

/* likeness.c */

/* A block as a delta against one other. */
typedef struct {
    uint64_t source;
    uint8_t *bytes; /* the ops and then the literals, which the caller frees; NULL if there is none */
    size_t ops_size, literals_size;
} so_likeness;

/* For a block that is about to be learnt, whose `scanned` has all its anchors. */
so_likeness so_liken(const so_blocks *blocks, const so_segment *segment, const so_step *step);

/* encode.c */

typedef struct {
    uint64_t previous, aligned;
    bool is_aligned, has_offset;
    size_t offset, recent_literals;
} so_position;

/* What became of a segment's block. */
typedef struct {
    bool added, follows_anew, collided;
    so_likeness likeness;
} so_outcome;

typedef struct {
    so_step *steps;       /* one of each of these for each segment, */
    so_outcome *outcomes; /* and as many bytes of scratch as they hold: all from the caller */
    uint8_t *scratch;
    size_t count;
    so_names withheld; /* from the caller: blocks that must not be named */
    so_names named, stale;
} so_encoded;

/* False if memory ran out. Afterwards, each added block's `scanned` has all its anchors. */
bool so_encode(const so_blocks *blocks, so_position *position, so_segment *segments, size_t count,
               size_t most_literals, so_encoded *out);

/* rebuild.c */

typedef struct {
    size_t size;
    bool has_digest;
    uint8_t digest[SO_DIGEST_SIZE];
} so_piece;

/* Sizes the first steps, up to one that cannot be rebuilt or that passes `room`. */
size_t so_plan(const so_blocks *blocks, so_step *steps, size_t count, so_span literals, size_t room,
               so_piece *pieces);
/* Writes those pieces end to end, but literals only if `copy_literals`. Returns how many it did. */
size_t so_rebuild(const so_blocks *blocks, const so_step *steps, size_t count, bool copy_literals,
                  so_piece *pieces, uint8_t *out, so_names *stale);
void so_keep(const so_blocks *blocks, so_segment *segments, const so_step *steps, size_t count,
             so_outcome *outcomes, so_names *stale);
/* Adds those of a store's blocks that are absent. All are about to be used. */
void so_load_blocks(so_blocks blocks, const so_segment *segments, const double *stored_at, size_t count);

/* sources.c */

#define SO_MAX_LEADS 4

typedef struct {
    size_t count;
    uint64_t names[SO_MAX_LEADS];
} so_leads;

typedef struct {
    bool is_explained;
    size_t source_count, unfollowed_count, unknown_count;
    uint64_t sources[2 * SO_MAX_ANCHORS + SO_MAX_LEADS], unfollowed[SO_MAX_LEADS];
    uint8_t unknown[8 * SO_MAX_ANCHORS];
} so_guess;

/* For one segment. It takes the lock itself, and leaves the leads for the next segment. */
void so_guess_sources(const so_blocks *blocks, so_span anchors, bool is_new, so_leads *leads,
                      so_guess *out);

#endif
