/* Looks for the first two bytes of a gzip member, a zip entry or a zlib stream. */
#include "deflate.h"

#define STRIDE 64

/* Without branches, so that the compiler can take many places at once. */
static inline uint8_t is_signature(uint8_t first, uint8_t second) {
    uint8_t zlib_level = (second == 0x01) | (second == 0x5e) | (second == 0x9c) | (second == 0xda);
    return ((first == 0x1f) & (second == 0x8b)) | ((first == 'P') & (second == 'K')) |
           ((first == 0x78) & zlib_level);
}

size_t so_find_signature(so_span data, size_t at) {
    for (; at + STRIDE < data.size; at += STRIDE) {
        uint8_t any = 0;
        for (size_t i = 0; i < STRIDE; i++)
            any |= is_signature(data.bytes[at + i], data.bytes[at + i + 1]);
        if (any)
            break;
    }
    for (; at + 1 < data.size; at++)
        if (is_signature(data.bytes[at], data.bytes[at + 1]))
            return at;
    return data.size;
}
