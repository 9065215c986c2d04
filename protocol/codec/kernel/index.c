/* A lossy map of 64-bit keys to block names, in a fixed table. A bucket keeps its four newest. */
#include "kernel.h"

#define ENTRY_SIZE 16

static size_t bucket_of(size_t size, uint64_t key) {
    return (size_t)((key * SO_MIX >> 24) % (size / SO_BUCKET_SIZE)) * SO_BUCKET_SIZE;
}

void so_index_prefetch(const uint8_t *table, size_t size, uint64_t key) {
    __builtin_prefetch(table + bucket_of(size, key));
}

void so_index_put(uint8_t *table, size_t size, uint64_t key, uint64_t name) {
    uint8_t *bucket = table + bucket_of(size, key);
    size_t replaced = 0;
    while (replaced < SO_BUCKET_SIZE - ENTRY_SIZE && so_load(bucket + replaced) != key)
        replaced += ENTRY_SIZE;
    for (; replaced; replaced -= ENTRY_SIZE)
        memcpy(bucket + replaced, bucket + replaced - ENTRY_SIZE, ENTRY_SIZE);
    so_store(bucket, key);
    so_store(bucket + 8, name);
}

bool so_index_get(const uint8_t *table, size_t size, uint64_t key, uint64_t *name) {
    const uint8_t *bucket = table + bucket_of(size, key);
    for (size_t at = 0; key && at < SO_BUCKET_SIZE; at += ENTRY_SIZE) {
        if (so_load(bucket + at) == key) {
            *name = so_load(bucket + at + 8);
            return true;
        }
    }
    return false;
}
