/* The byte-by-byte work, over plain buffers. No Python here: tests/reference_kernel/ is the
 * specification. */
#ifndef SENDONCE_KERNEL_H
#define SENDONCE_KERNEL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define SO_MIN_BLOCK (16 * 1024)
#define SO_MAX_BLOCK (128 * 1024)
#define SO_MIN_STORED 256
#define SO_MAX_FRAME (1024 * 1024)
#define SO_MAX_SEGMENTS 128
#define SO_MAX_REFERENCES 256
#define SO_DIGEST_SIZE 32
#define SO_MAX_ANCHORS 128
#define SO_KEYED_BELOW (UINT64_C(1) << 60)
#define SO_MAX_SOURCES 32
#define SO_BUCKET_SIZE 64
#define SO_DELTA_SHARE 4
#define SO_MIX UINT64_C(0x9e3779b97f4a7c15)

typedef struct {
    const uint8_t *bytes;
    size_t size;
} so_span;

static inline uint64_t so_load(const uint8_t *at) {
    uint64_t word;
    memcpy(&word, at, sizeof word);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    word = __builtin_bswap64(word);
#endif
    return word;
}

static inline void so_store(uint8_t *at, uint64_t word) {
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    word = __builtin_bswap64(word);
#endif
    memcpy(at, &word, sizeof word);
}

/* scan.c */

typedef struct {
    size_t cut; /* 0 if the block does not end in the data */
    size_t anchor_count;
    uint8_t anchors[8 * SO_MAX_ANCHORS];
} so_scanned;

bool so_has_vector_scan(void);
void so_scan(so_span data, size_t start, bool vector, so_scanned *out);

/* delta.c */

typedef struct {
    uint8_t *ops, *literals; /* both within `memory`, which the caller frees */
    size_t ops_size, literals_size;
    uint8_t used[SO_MAX_SOURCES];
    size_t used_count;
    size_t end_source, end_offset;
    void *memory;
} so_delta;

/* The target and each source hold at most SO_MAX_BLOCK bytes. False if memory ran out. */
bool so_match(so_span target, const so_span *sources, size_t count, size_t offset, so_delta *out);
/* These two return false on malformed ops. */
bool so_measure(so_span ops, size_t *size, size_t *literals_size);
bool so_patch(so_span ops, so_span literals, const so_span *sources, size_t count, uint8_t *out,
              size_t size);
/* `ops` make `target` from one source, which `source_ops` make from a base. This describes `target`
 * by that base, as far as the ops make sense. False if memory ran out. */
bool so_rebase(so_span target, so_span ops, so_span source_ops, so_delta *out);

/* index.c: the table holds at least one bucket. */

void so_index_prefetch(const uint8_t *table, size_t size, uint64_t key);
void so_index_put(uint8_t *table, size_t size, uint64_t key, uint64_t name);
bool so_index_get(const uint8_t *table, size_t size, uint64_t key, uint64_t *name);

/* signatures.c: blocks and targets hold at most SO_MAX_BLOCK bytes. */

#define SO_PIECE 512
#define SO_SIGNATURE_SIZE 5
#define SO_MAX_SIGNED 256
#define SO_MAX_COPIES (SO_MAX_BLOCK / SO_PIECE + 1)

typedef struct {
    size_t size;
    const uint8_t *signatures;
} so_signed;

typedef struct {
    size_t at, size, block, start;
} so_copy;

typedef struct so_search so_search;

size_t so_piece_count(size_t size);
void so_sign(so_span block, uint8_t *out);
/* NULL if memory ran out. The caller frees it. */
so_search *so_new_search(const so_signed *blocks, size_t count);
size_t so_find_signed(const so_search *search, so_span target, so_copy out[SO_MAX_COPIES]);

#endif
