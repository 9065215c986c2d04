/* Guesses each token that a compressor chose, by searching hash chains as that compressor does. */
#include <stdlib.h>

#include "deflate.h"

#define NOWHERE 65536 /* added to positions, so that an empty head is too far away */
#define SHORT_BITS 15
#define STEPS_PER_BYTE 128
#define FREE_STEPS 4096

static const struct {
    unsigned bits, furthest, shortest;
} FAMILIES[] = {
    [SO_ZLIB] = {15, 32506, 3},
    [SO_GO] = {17, 32768, 4},
    [SO_CHROMIUM] = {15, 32506, 3},
    [SO_LIBDEFLATE] = {16, 32767, 3},
    [SO_KLAUSPOST] = {0, 0, 0},
};

struct so_matcher {
    so_model model;
    const uint8_t *plain;
    so_tables *tables; /* in place of the heads, for a family with no chains */
    size_t inserted, steps_left, deferred_at;
    so_token deferred; /* the better match, one byte on, for which a literal was predicted */
    uint16_t earlier[SO_WINDOW]; /* how far back the next place with the same hash is */
    uint32_t heads[];            /* and behind them, libdeflate's for three bytes */
};

static inline uint32_t hash(unsigned family, const uint8_t *at) {
    uint32_t word = (uint32_t)so_load(at);
    switch (family) {
    case SO_ZLIB: return ((uint32_t)at[0] << 10 ^ (uint32_t)at[1] << 5 ^ at[2]) & 0x7fff;
    case SO_GO: return __builtin_bswap32(word) * 0x1e35a7bd >> 15;
    case SO_CHROMIUM: return (word * 66521 + 66521) >> 16 & 0x7fff;
    default: return word * 0x1e35a7bd >> 16;
    }
}

static inline uint32_t *short_head(so_matcher *matcher, const uint8_t *at) {
    uint32_t slot = ((uint32_t)so_load(at) & 0xffffff) * 0x1e35a7bd >> (32 - SHORT_BITS);
    return matcher->heads + (1 << FAMILIES[SO_LIBDEFLATE].bits) + slot;
}

so_matcher *so_new_matcher(const so_model *model, so_span plain, size_t history) {
    size_t heads = (size_t)1 << FAMILIES[model->family].bits;
    heads += model->family == SO_LIBDEFLATE ? 1 << SHORT_BITS : 0;
    size_t tables = model->family == SO_KLAUSPOST ? sizeof(so_tables) : 0;
    so_matcher *matcher = malloc(sizeof *matcher + heads * sizeof(uint32_t) + tables);
    if (matcher) {
        matcher->model = *model;
        matcher->plain = plain.bytes;
        /* zlib takes position 0 to mean that there is none. */
        matcher->inserted = model->family == SO_ZLIB || model->family == SO_CHROMIUM;
        matcher->steps_left = STEPS_PER_BYTE * (plain.size - history) + FREE_STEPS;
        matcher->deferred_at = SIZE_MAX;
        memset(matcher->heads, 0, heads * sizeof(uint32_t));
        if ((matcher->tables = tables ? (so_tables *)(matcher + 1) : NULL))
            so_start_tables(matcher->tables, plain.bytes, matcher->steps_left, model->near);
    }
    return matcher;
}

static inline void insert_until(so_matcher *matcher, size_t end) {
    unsigned family = matcher->model.family;
    size_t at = matcher->inserted;
    for (; at < end; at++) {
        uint32_t *head = matcher->heads + hash(family, matcher->plain + at);
        size_t distance = at + NOWHERE - *head;
        matcher->earlier[at % SO_WINDOW] = distance < UINT16_MAX ? (uint16_t)distance : UINT16_MAX;
        *head = (uint32_t)(at + NOWHERE);
        if (family == SO_LIBDEFLATE)
            *short_head(matcher, matcher->plain + at) = *head;
    }
    matcher->inserted = at;
}

/* The nearest of the longest matches that beat `length`. Its distance is 0 if there is none. */
static so_token search(so_matcher *matcher, size_t at, size_t end, size_t length, size_t chain) {
    const so_model *model = &matcher->model;
    const uint8_t *here = matcher->plain + at;
    size_t most = end - at < SO_MAX_MATCH ? end - at : SO_MAX_MATCH, found = 0;
    size_t nice = model->nice < most ? model->nice : most;
    size_t furthest = FAMILIES[model->family].furthest, steps = 0, distance;
    insert_until(matcher, at);
    if (length >= most)
        return (so_token){0, 0};
    if (model->family == SO_LIBDEFLATE && length < 3) {
        distance = at + NOWHERE - *short_head(matcher, here);
        if (distance <= furthest && !memcmp(here - distance, here, 3))
            length = 3, found = distance;
    }
    chain = chain < matcher->steps_left ? chain : matcher->steps_left;
    distance = at + NOWHERE - matcher->heads[hash(model->family, here)];
    for (; distance <= furthest && steps < chain; distance += matcher->earlier[(at - distance) % SO_WINDOW]) {
        steps++;
        /* Only a match that agrees at this end can be longer. */
        size_t from = length < 3 ? 0 : length - 3;
        uint32_t differing = (uint32_t)(so_load(here - distance + from) ^ so_load(here + from));
        if (length < 3 ? differing & 0xffffff : differing)
            continue;
        size_t common = so_in_common(here - distance, here, most);
        if (common > length) {
            length = common, found = distance;
            if (length >= nice)
                break;
        }
    }
    matcher->steps_left -= steps;
    return (so_token){(uint16_t)length, (uint16_t)found};
}

static bool is_worth_a_literal(const so_model *model, so_token now, so_token next) {
    if (!next.distance || model->family != SO_LIBDEFLATE)
        return next.distance;
    int nearer = __builtin_clz(next.distance) - __builtin_clz(now.distance);
    return 4 * (next.length - now.length) + nearer > 2;
}

bool so_searches(const so_matcher *matcher) {
    return matcher->model.family != SO_NO_MATCHES;
}

so_token so_predict(so_matcher *matcher, size_t at, size_t end) {
    const so_model *model = &matcher->model;
    so_token literal = {1, matcher->plain[at]}, now = matcher->deferred;
    if (model->family == SO_NO_MATCHES)
        return literal;
    if (matcher->tables)
        return so_predict_from_tables(matcher->tables, at, end);
    if (matcher->deferred_at != at) {
        now = search(matcher, at, end, model->least - 1, model->chain);
        if (!now.distance || (now.length == FAMILIES[model->family].shortest && now.distance > model->near))
            return literal;
    }
    if (now.length >= model->lazy)
        return now;
    bool ties = model->family == SO_LIBDEFLATE;
    size_t chain = now.length < model->good ? model->chain : model->chain / (ties ? 2 : 4);
    so_token next = search(matcher, at + 1, end, now.length - ties, chain);
    if (!is_worth_a_literal(model, now, next))
        return now;
    matcher->deferred = next, matcher->deferred_at = at + 1;
    return literal;
}

void so_accept(so_matcher *matcher, size_t at, so_token token) {
    if (matcher->tables) {
        so_accept_in_tables(matcher->tables, at, token);
    } else if (token.length > matcher->model.insert && matcher->model.family != SO_NO_MATCHES) {
        insert_until(matcher, at + 1);
        matcher->inserted = at + token.length;
    }
}

void so_flush(so_matcher *matcher) {
    if (matcher->tables)
        so_flush_tables(matcher->tables);
}
