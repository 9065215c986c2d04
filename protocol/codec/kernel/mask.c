/* WebSocket masking, in place. */
#include "kernel.h"

void so_mask(uint8_t *data, size_t size, const uint8_t key[4]) {
    uint8_t wide[32];
    for (size_t i = 0; i < sizeof wide; i++)
        wide[i] = key[i % 4];
    size_t at = 0;
    for (; at + sizeof wide <= size; at += sizeof wide)
        for (size_t i = 0; i < sizeof wide; i++)
            data[at + i] ^= wide[i];
    for (; at < size; at++)
        data[at] ^= wide[at % 4];
}
