/* The kernel under libFuzzer. Every span has an allocation of its own, so ASan sees any overrun. */
#include <assert.h>
#include <stdlib.h>

#include "kernel.h"

static so_span copy_of(const uint8_t *bytes, size_t size) {
    uint8_t *copy = malloc(size);
    memcpy(copy, bytes, size);
    return (so_span){copy, size};
}

static void release(so_span span) { free((void *)span.bytes); }

static size_t take_number(so_span *input) {
    size_t number = 0;
    for (int i = 0; i < 2 && input->size; i++, input->size--)
        number = number << 8 | *input->bytes++;
    return number;
}

static so_span take_span(so_span *input) {
    size_t size = take_number(input);
    size = size < input->size ? size : input->size;
    so_span span = copy_of(input->bytes, size);
    *input = (so_span){input->bytes + size, input->size - size};
    return span;
}

/* Repeats a span up to `size`, changing a byte now and then: small inputs then reach large sizes. */
static so_span stretch(so_span seed, size_t size) {
    uint8_t *bytes = calloc(size, 1);
    for (size_t at = 0; seed.size && at < size; at += seed.size) {
        memcpy(bytes + at, seed.bytes, seed.size < size - at ? seed.size : size - at);
        bytes[at] += (uint8_t)(at >> 10);
    }
    release(seed);
    return (so_span){bytes, size};
}

static void scans_agree(so_span data, size_t start) {
    so_scanned vector, portable;
    so_scan(data, start, true, &vector);
    so_scan(data, start, false, &portable);
    assert(vector.cut == portable.cut && vector.anchor_count == portable.anchor_count);
    assert(!memcmp(vector.anchors, portable.anchors, 8 * vector.anchor_count));
    assert(!vector.cut || (vector.cut >= SO_MIN_BLOCK && vector.cut <= data.size));
}

static void match_round_trips(so_span target, const so_span *sources, size_t count, size_t offset) {
    so_delta delta;
    assert(so_match(target, sources, count, offset, &delta));
    so_span used[SO_MAX_SOURCES];
    for (size_t i = 0; i < delta.used_count; i++) {
        assert(delta.used[i] < count);
        used[i] = sources[delta.used[i]];
    }
    so_span ops = copy_of(delta.ops, delta.ops_size);
    so_span literals = copy_of(delta.literals, delta.literals_size);
    size_t size, literals_size;
    assert(so_measure(ops, &size, &literals_size));
    assert(size == target.size && literals_size == literals.size);
    uint8_t *rebuilt = malloc(size);
    assert(so_patch(ops, literals, used, delta.used_count, rebuilt, size));
    assert(!memcmp(rebuilt, target.bytes, size));
    free(rebuilt);
    free(delta.memory);
    release(ops);
    release(literals);
}

/* `size` is anything at all, unless the ops can be measured. */
static void patch_survives(so_span ops, const so_span *sources, size_t count, size_t size) {
    size_t measured, literals_size;
    if (so_measure(ops, &measured, &literals_size)) {
        assert(measured <= SO_MAX_BLOCK && literals_size <= measured);
        size = size & 1 ? size : measured;
    } else {
        literals_size = size / 2;
    }
    so_span literals = {calloc(literals_size, 1), literals_size};
    uint8_t *out = malloc(size);
    so_patch(ops, literals, sources, count, out, size);
    free(out);
    release(literals);
}

static void index_remembers(so_span keys, size_t table_size) {
    uint8_t *table = calloc(table_size, 1);
    for (size_t at = 0; at + 8 <= keys.size && at < 512; at += 8) {
        uint64_t key = so_load(keys.bytes + at), name;
        so_index_put(table, table_size, key, at);
        assert(!key || (so_index_get(table, table_size, key, &name) && name == at));
    }
    free(table);
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size) {
    so_span input = {bytes, size}, sources[SO_MAX_SOURCES];
    size_t mode = take_number(&input), number = take_number(&input), count = 0;
    so_span first = take_span(&input);
    while (input.size && count < SO_MAX_SOURCES)
        sources[count++] = take_span(&input);
    if (mode & 4) {
        first = stretch(first, SO_MAX_BLOCK - (mode >> 8) * 512);
        if (count)
            sources[0] = stretch(sources[0], SO_MAX_BLOCK - number);
    }
    switch (mode & 3) {
    case 0: scans_agree(first, number); break;
    case 1: match_round_trips(first, sources, count, number); break;
    case 2: patch_survives(first, sources, count, number); break;
    case 3: index_remembers(first, SO_BUCKET_SIZE + number); break;
    }
    release(first);
    while (count)
        release(sources[--count]);
    return 0;
}
