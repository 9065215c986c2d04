/* Signs the pieces of a block, and finds such pieces in other bytes. See
 * tests/reference_kernel/signatures.py. */
#include <stdlib.h>

#include "kernel.h"

#define BYTES_PER_ALARM 64
#define FREE_ALARMS 16
#define FILTER_BITS 20
#define NUMBER_BITS 24

typedef struct {
    uint64_t signature;
    uint32_t block, start;
} piece;

struct so_search {
    size_t count;
    piece *pieces;
    uint8_t filter[1 << FILTER_BITS >> 3]; /* of the rolling checksums' first bits */
    uint64_t sorted[];                     /* each a signature, and then its piece's number */
};

size_t so_piece_count(size_t size) {
    return size < SO_PIECE ? 0 : (size + SO_PIECE - 1) / SO_PIECE;
}

static size_t piece_start(size_t size, size_t number) {
    return (number + 1) * SO_PIECE <= size ? number * SO_PIECE : size - SO_PIECE;
}

static uint64_t rolling(const uint8_t *bytes, size_t size) {
    uint64_t total = 0;
    for (size_t at = 0; at < size; at++)
        total = (total + bytes[at]) * SO_MIX;
    return total;
}

static uint64_t strong(const uint8_t *bytes) {
    uint64_t total = 0;
    for (size_t at = 0; at < SO_PIECE; at += 8)
        total = (total ^ total >> 29 ^ so_load(bytes + at)) * SO_MIX;
    return (total ^ total >> 29) * SO_MIX >> 48;
}

static uint64_t signature_of(const uint8_t *bytes) {
    return rolling(bytes, SO_PIECE) >> 40 << 16 | strong(bytes);
}

void so_sign(so_span block, uint8_t *out) {
    for (size_t number = 0; number < so_piece_count(block.size); number++) {
        uint64_t signature = signature_of(block.bytes + piece_start(block.size, number));
        for (size_t i = SO_SIGNATURE_SIZE; i--;)
            *out++ = (uint8_t)(signature >> 8 * i);
    }
}

static int compare(const void *one, const void *other) {
    uint64_t first = *(const uint64_t *)one, second = *(const uint64_t *)other;
    return (first > second) - (first < second);
}

so_search *so_new_search(const so_signed *blocks, size_t block_count) {
    size_t count = 0;
    for (size_t block = 0; block < block_count; block++)
        count += so_piece_count(blocks[block].size);
    so_search *search = calloc(1, sizeof *search + count * (sizeof(uint64_t) + sizeof(piece)));
    if (!search)
        return NULL;
    search->pieces = (piece *)(search->sorted + count);
    for (size_t block = 0; block < block_count; block++) {
        const uint8_t *from = blocks[block].signatures;
        for (size_t number = 0; number < so_piece_count(blocks[block].size); number++) {
            uint64_t signature = 0;
            for (size_t i = 0; i < SO_SIGNATURE_SIZE; i++)
                signature = signature << 8 | *from++;
            size_t bit = signature >> (40 - FILTER_BITS), start = piece_start(blocks[block].size, number);
            search->filter[bit / 8] |= (uint8_t)(1 << bit % 8);
            search->sorted[search->count] = signature << NUMBER_BITS | search->count;
            search->pieces[search->count++] = (piece){signature, (uint32_t)block, (uint32_t)start};
        }
    }
    /* Sorted, and not hashed, since a peer chooses the signatures. */
    qsort(search->sorted, count, sizeof(uint64_t), compare);
    return search;
}

/* The first piece with this signature or a greater one, or NULL. */
static const piece *first_from(const so_search *search, uint64_t signature) {
    size_t low = 0, high = search->count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (search->sorted[middle] >> NUMBER_BITS < signature)
            low = middle + 1;
        else
            high = middle;
    }
    return low < search->count ? search->pieces + search->sorted[low] % (1 << NUMBER_BITS) : NULL;
}

/* Moves `at` to the first place where a piece lies. */
static const piece *roll(const so_search *search, so_span target, size_t *at, size_t *alarms) {
    if (*at + SO_PIECE > target.size)
        return NULL;
    uint64_t total = rolling(target.bytes + *at, SO_PIECE - 1), power = 1;
    for (size_t i = 0; i < SO_PIECE; i++)
        power *= SO_MIX;
    for (size_t here = *at; here + SO_PIECE <= target.size; total -= target.bytes[here++] * power) {
        total = (total + target.bytes[here + SO_PIECE - 1]) * SO_MIX;
        size_t bit = total >> (64 - FILTER_BITS);
        if (!(search->filter[bit / 8] >> bit % 8 & 1))
            continue;
        const piece *found = first_from(search, total >> 40 << 16);
        if (!found || found->signature >> 16 != total >> 40)
            continue;
        uint64_t signature = total >> 40 << 16 | strong(target.bytes + here);
        if ((found = first_from(search, signature)) && found->signature == signature)
            return *at = here, found;
        if (!--*alarms)
            break;
    }
    return NULL;
}

size_t so_find_signed(const so_search *search, so_span target, so_copy out[SO_MAX_COPIES]) {
    size_t count = 0, at = 0, alarms = target.size / BYTES_PER_ALARM + FREE_ALARMS;
    for (const piece *first; (first = roll(search, target, &at, &alarms)); at += out[count++].size) {
        const piece *last = first, *end = search->pieces + search->count;
        for (; last + 1 < end && last[1].block == first->block; last++) {
            size_t there = at + last[1].start - first->start;
            if (there + SO_PIECE > target.size || signature_of(target.bytes + there) != last[1].signature)
                break;
        }
        out[count] = (so_copy){at, last->start + SO_PIECE - first->start, first->block, first->start};
    }
    return count;
}
