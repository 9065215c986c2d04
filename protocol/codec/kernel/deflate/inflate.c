/* Inflates whole tokens, for as long as there are any. It never waits for more. */
#include "deflate.h"

static void copy_match(uint8_t *to, size_t distance, size_t length) {
    if (distance >= 8)
        for (size_t at = 0; at < length; at += 8)
            memcpy(to + at, to + at - distance, 8);
    else if (distance == 1)
        memset(to, to[-1], length);
    else
        for (size_t at = 0; at < length; at++)
            to[at] = *(to + at - distance);
}

static so_status inflate_stored(so_reader *in, so_block *block, uint8_t *plain, size_t *size,
                                size_t most) {
    size_t there = in->data.size - in->at / 8, room = most > *size ? most - *size : 0;
    size_t count = block->left < there ? block->left : there;
    count = count < room ? count : room;
    memcpy(plain + *size, in->data.bytes + in->at / 8, count);
    *size += count, in->at += 8 * count, block->left -= count;
    return !block->left ? SO_OK : count == there ? SO_NEEDS_MORE : SO_FULL;
}

static so_status inflate_coded(so_reader *reader, const so_block *block, uint8_t *plain,
                               size_t *size, size_t most) {
    so_reader in = *reader; /* Copies stay in registers, whatever is written to `plain`. */
    size_t at = *size;
    so_status status = SO_FULL;
    while (at < most) {
        so_token token;
        unsigned symbol;
        if ((status = so_read_token(&in, block, &token, &symbol)) != SO_OK || !token.length)
            break;
        status = SO_FULL;
        if (token.length == 1) {
            plain[at] = (uint8_t)symbol;
        } else if (token.distance <= at) {
            copy_match(plain + at, token.distance, token.length);
        } else {
            return SO_BAD;
        }
        at += token.length;
    }
    *reader = in, *size = at;
    return status;
}

so_status so_inflate(so_reader *in, so_block *block, uint8_t *plain, size_t *size, size_t most) {
    for (;;) {
        so_status status = block->kind == SO_BETWEEN_BLOCKS ? so_read_header(in, block) : SO_OK;
        if (status == SO_OK)
            status = block->kind == SO_STORED ? inflate_stored(in, block, plain, size, most)
                                              : inflate_coded(in, block, plain, size, most);
        if (status != SO_OK)
            return status;
        block->kind = SO_BETWEEN_BLOCKS;
        if (block->final)
            return SO_ENDED;
    }
}
