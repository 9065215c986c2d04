/* The header that zlib and its kin give a block. Most blocks' headers then need not be sent. */
#include "deflate.h"

#define MOST_NODES (2 * SO_LITERAL_CODES)

typedef struct {
    uint64_t ranks[MOST_NODES]; /* weight << 16 | height: the lighter first, and then the lower */
    uint16_t heap[SO_LITERAL_CODES + 1];
    size_t size;
} forest;

static void sink(forest *trees, size_t place) {
    uint16_t *heap = trees->heap, node = heap[place];
    for (size_t child; (child = 2 * place) <= trees->size; place = child) {
        child += child < trees->size && trees->ranks[heap[child + 1]] <= trees->ranks[heap[child]];
        if (trees->ranks[node] <= trees->ranks[heap[child]])
            break;
        heap[place] = heap[child];
    }
    heap[place] = node;
}

/* Returns the number of symbols up to the last that has a code, or 0 if a code is too long. */
static size_t code_lengths(const uint32_t *counts, size_t symbols, unsigned longest,
                           uint8_t *lengths) {
    forest trees;
    uint16_t parents[MOST_NODES] = {0}, depths[MOST_NODES];
    size_t used = 0, root = symbols;
    trees.size = 0;
    for (size_t symbol = 0; symbol < symbols; symbol++)
        if ((trees.ranks[symbol] = (uint64_t)counts[symbol] << 16))
            trees.heap[++trees.size] = (uint16_t)symbol, used = symbol + 1;
    while (trees.size < 2) {
        size_t filler = used < 3 ? used++ : 0;
        trees.ranks[trees.heap[++trees.size] = (uint16_t)filler] = 1 << 16;
    }
    for (size_t place = trees.size / 2; place; place--)
        sink(&trees, place);
    for (; trees.size > 1; root++) {
        uint16_t first = trees.heap[1];
        trees.heap[1] = trees.heap[trees.size--];
        sink(&trees, 1);
        uint64_t one = trees.ranks[first], other = trees.ranks[trees.heap[1]];
        uint16_t height = (uint16_t)one > (uint16_t)other ? (uint16_t)one : (uint16_t)other;
        trees.ranks[root] = ((one >> 16) + (other >> 16)) << 16 | (height + 1u);
        parents[first] = parents[trees.heap[1]] = (uint16_t)root;
        trees.heap[1] = (uint16_t)root;
        sink(&trees, 1);
    }
    while (root--)
        if ((depths[root] = parents[root] ? depths[parents[root]] + 1 : 0) > longest)
            return 0;
    for (size_t symbol = 0; symbol < symbols; symbol++)
        lengths[symbol] = (uint8_t)depths[symbol];
    return used;
}

typedef struct {
    uint8_t symbols[SO_ALL_CODES], extras[SO_ALL_CODES];
    size_t count;
} spelling;

static void add(spelling *out, unsigned symbol, size_t extra) {
    out->symbols[out->count] = (uint8_t)symbol;
    out->extras[out->count++] = (uint8_t)extra;
}

static void spell(const uint8_t *lengths, size_t size, spelling *out) {
    for (size_t at = 0, left; at < size;) {
        unsigned length = lengths[at];
        for (left = 0; at < size && lengths[at] == length; at++)
            left++;
        if (length)
            add(out, length, 0), left--;
        for (size_t count; left >= 3; left -= count) {
            size_t most = length ? 6 : 138;
            count = left < most ? left : most;
            add(out, length ? 16 : count <= 10 ? 17 : 18, count - (count <= 10 ? 3 : 11));
        }
        while (left--)
            add(out, length, 0);
    }
}

bool so_usual_header(uint32_t counts[SO_ALL_CODES], bool final, so_writer *out) {
    static const uint8_t EXTRA_BITS[19] = {[16] = 2, 3, 7};
    uint8_t lengths[SO_ALL_CODES], small[19], *far = lengths + SO_LITERAL_CODES;
    counts[SO_END_OF_BLOCK] = 1;
    size_t literals = code_lengths(counts, 286, 15, lengths);
    size_t distances = code_lengths(counts + SO_LITERAL_CODES, 30, 15, far);
    if (!literals || !distances)
        return false;
    spelling spelt = {.count = 0};
    spell(lengths, literals, &spelt);
    spell(far, distances, &spelt);
    uint32_t small_counts[19] = {0};
    for (size_t i = 0; i < spelt.count; i++)
        small_counts[spelt.symbols[i]]++;
    so_code code;
    if (!code_lengths(small_counts, 19, 7, small) || !so_make_code(small, 19, &code))
        return false;
    size_t given = 19;
    while (given > 4 && !small[SO_LENGTHS_ORDER[given - 1]])
        given--;
    so_put(out, final | 4u | (literals - 257) << 3 | (distances - 1) << 8 | (given - 4) << 13, 17);
    for (size_t i = 0; i < given; i++)
        so_put(out, small[SO_LENGTHS_ORDER[i]], 3);
    for (size_t i = 0; i < spelt.count; i++) {
        so_put(out, code.bits[spelt.symbols[i]], small[spelt.symbols[i]]);
        so_put(out, spelt.extras[i], EXTRA_BITS[spelt.symbols[i]]);
    }
    return true;
}
