/* Finds a block's cut point and anchors. Both loops must give the same answer: it is the format. */
#include "kernel.h"

#define GEAR_WINDOW 8
#define WINDOW 64
#define ANCHOR_BITS 3
#define CUT_BITS 6
#define TRIGGER 137

static const uint8_t LOW[16] = {224, 184, 23, 162, 77, 16, 99, 149, 189, 42, 178, 106, 215, 59, 97, 124};
static const uint8_t HIGH[16] = {175, 128, 58, 24, 35, 131, 27, 19, 228, 100, 80, 181, 62, 179, 53, 170};
static const uint64_t WEIGHTS[8] = {
    0xd2debad7703396c7, 0x922a6ce808dfe43f, 0xa45f65902c950071, 0xfdd3df6c2ef2e28d,
    0x9c9df4321b604827, 0xd34a27760aa01e87, 0xe74673a86f6d8c99, 0xc635b41d03998b2f,
};

static inline uint64_t fingerprint(const uint8_t *window) {
    uint64_t sum = 0;
    for (int i = 0; i < 8; i++) {
        uint64_t word = so_load(window + 8 * i);
        sum += (word ^ word >> 32) * WEIGHTS[i];
    }
    return (sum ^ sum >> 32) * SO_MIX;
}

/* Weighs a position at which the gear checksum triggered. True if the block ends there. */
static inline bool consider(const uint8_t *data, size_t end, so_scanned *out) {
    uint64_t print = fingerprint(data + end - WINDOW);
    if (print >> (64 - ANCHOR_BITS))
        return false;
    size_t seen = 0;
    while (seen < out->anchor_count && so_load(out->anchors + 8 * seen) != print)
        seen++;
    if (seen == out->anchor_count && seen < SO_MAX_ANCHORS)
        so_store(out->anchors + 8 * out->anchor_count++, print);
    if (print >> (64 - CUT_BITS) || end < SO_MIN_BLOCK)
        return false;
    out->cut = end;
    return true;
}

static uint8_t GEAR[256];

__attribute__((constructor)) static void fill_gear(void) {
    for (int byte = 0; byte < 256; byte++)
        GEAR[byte] = (uint8_t)(LOW[byte & 15] + HIGH[byte >> 4]);
}

static void scan_portable(const uint8_t *data, size_t at, size_t size, so_scanned *out) {
    size_t gear = 0;
    for (size_t i = at - (GEAR_WINDOW - 1); i < at; i++)
        gear = 2 * gear + GEAR[data[i]];
#pragma GCC unroll 8
    for (size_t i = at; i < size; i++) {
        gear = 2 * gear + GEAR[data[i]];
        if (__builtin_expect((uint8_t)gear == TRIGGER, 0) && consider(data, i + 1, out))
            return;
    }
}

#if defined(__x86_64__)
#include <tmmintrin.h>

#define VECTOR __attribute__((target("ssse3")))

/* The last 16 bytes' gear sums over windows of one, two and four bytes. */
typedef struct {
    __m128i one, two, four;
} sums;

/* One bit for each of the next 16 bytes at which the checksum triggers. */
VECTOR static inline uint64_t triggers(const uint8_t *at, sums *before) {
    __m128i nibble = _mm_set1_epi8(15), bytes = _mm_loadu_si128((const __m128i *)at);
    __m128i low = _mm_and_si128(bytes, nibble);
    __m128i high = _mm_and_si128(_mm_srli_epi16(bytes, 4), nibble);
    __m128i one = _mm_add_epi8(_mm_shuffle_epi8(_mm_loadu_si128((const __m128i *)LOW), low),
                               _mm_shuffle_epi8(_mm_loadu_si128((const __m128i *)HIGH), high));
    __m128i older = _mm_alignr_epi8(one, before->one, 15);
    __m128i two = _mm_add_epi8(one, _mm_add_epi8(older, older));
    older = _mm_alignr_epi8(two, before->two, 14);
    older = _mm_add_epi8(older, older);
    __m128i four = _mm_add_epi8(two, _mm_add_epi8(older, older));
    older = _mm_slli_epi16(_mm_and_si128(_mm_alignr_epi8(four, before->four, 12), nibble), 4);
    *before = (sums){one, two, four};
    __m128i hits = _mm_cmpeq_epi8(_mm_add_epi8(four, older), _mm_set1_epi8((char)TRIGGER));
    return (uint64_t)_mm_movemask_epi8(hits);
}

#define STRETCH 1024

/* Returns where it stopped, which is within 64 bytes of the end unless it found the cut.

   Triggers come at random, so a branch on each would often be mispredicted. A stretch's are listed
   first, two for each 64 bytes whether they are there or not, and only real ones are counted. */
VECTOR static size_t scan_vector(const uint8_t *data, size_t at, size_t size, so_scanned *out) {
    sums before = {0};
    triggers(data + at - 16, &before);
    while (at + 64 <= size) {
        uint32_t ends[STRETCH + 1];
        size_t count = 0, stop = size - at < STRETCH ? size : at + STRETCH;
        for (; at + 64 <= stop; at += 64) {
            uint64_t hits = 0;
            for (int i = 0; i < 64; i += 16)
                hits |= triggers(data + at + i, &before) << i;
            do {
                for (int i = 0; i < 2; i++) {
                    ends[count] = (uint32_t)at + (uint32_t)__builtin_ctzll(hits | 1ull << 63) + 1;
                    count += hits != 0;
                    hits &= hits - 1;
                }
            } while (hits);
        }
        for (size_t i = 0; i < count; i++)
            if (consider(data, ends[i], out))
                return at;
    }
    return at;
}

bool so_has_vector_scan(void) { return __builtin_cpu_supports("ssse3"); }
#else
#define scan_vector(data, at, size, out) (at)
bool so_has_vector_scan(void) { return false; }
#endif

void so_scan(so_span data, size_t start, bool vector, so_scanned *out) {
    size_t size = data.size < SO_MAX_BLOCK ? data.size : SO_MAX_BLOCK;
    size_t at = start < WINDOW - 1 ? WINDOW - 1 : start;
    out->cut = out->anchor_count = 0;
    if (at < size && vector && so_has_vector_scan())
        at = scan_vector(data.bytes, at, size, out);
    if (at < size && !out->cut)
        scan_portable(data.bytes, at, size, out);
    if (!out->cut && size == SO_MAX_BLOCK)
        out->cut = size;
}
