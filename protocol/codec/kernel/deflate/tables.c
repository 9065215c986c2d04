/* Guesses the tokens of klauspost/compress at its default level. See
 * tests/reference_kernel/deflate/tables.py. */
#include "deflate.h"

#define NOWHERE 65536 /* added to positions, so that an empty slot is too far away */
#define MARGIN 11
#define WORTH_A_SECOND_LOOK 30
#define RESTART_STEPS 65536

void so_start_tables(so_tables *tables, const uint8_t *plain, size_t steps, size_t dictionary) {
    tables->plain = plain, tables->steps_left = steps, tables->dictionary = dictionary;
    tables->restart_with = SO_WINDOW;
    tables->start = tables->length = tables->distance = tables->looked_at = 0;
}

static inline uint32_t *short_at(so_tables *tables, size_t at) {
    return tables->shorts + ((uint32_t)so_load(tables->plain + at) * 2654435761u >> 17);
}

static inline uint32_t *longs_at(so_tables *tables, size_t at) {
    return tables->longs[(so_load(tables->plain + at) << 8) * 58295818150454627u >> 49];
}

static inline void insert_short(so_tables *tables, size_t at) {
    *short_at(tables, at) = (uint32_t)(at + NOWHERE);
}

static inline void insert_long(so_tables *tables, size_t at) {
    uint32_t *pair = longs_at(tables, at);
    pair[1] = pair[0], pair[0] = (uint32_t)(at + NOWHERE);
}

static inline void insert(so_tables *tables, size_t at) {
    insert_short(tables, at);
    insert_long(tables, at);
}

static inline so_token try_slot(const so_tables *tables, size_t at, uint32_t slot, size_t end) {
    size_t distance = at + NOWHERE - slot, most = end - at < SO_MAX_MATCH ? end - at : SO_MAX_MATCH;
    const uint8_t *here = tables->plain + at;
    if (distance - 1 >= SO_WINDOW - 1 || memcmp(here - distance, here, 4))
        return (so_token){0, 0};
    return (so_token){(uint16_t)so_in_common(here - distance, here, most), (uint16_t)distance};
}

/* Moves `at` to where a match starts and returns its distance, or else to `after` and returns 0. */
static size_t look(so_tables *tables, size_t *at, size_t after, size_t end) {
    uint32_t short_slot = *short_at(tables, *at), *pair = longs_at(tables, *at), later[2] = {0, 0};
    so_token best = try_slot(tables, *at, pair[0], end), other = try_slot(tables, *at, pair[1], end);
    insert(tables, *at);
    best = other.length > best.length ? other : best;
    if (!best.length) {
        if (!(best = try_slot(tables, *at, short_slot, end)).length)
            return *at = after, 0;
        memcpy(later, longs_at(tables, after), sizeof later);
    }
    insert(tables, after);
    for (size_t i = 0; i < 2; i++)
        if ((other = try_slot(tables, after, later[i], end)).length > best.length)
            return *at = after, other.distance;
    return best.distance;
}

static void find(so_tables *tables, size_t first, size_t end) {
    const uint8_t *plain = tables->plain;
    size_t at = first > tables->next_look ? first : tables->next_look, distance = 0;
    tables->start = end, tables->length = tables->next_look = 0;
    while (!distance) {
        tables->looked_at = at + 1 + (at - first) / 64;
        if (tables->looked_at + MARGIN > end)
            return;
        distance = look(tables, &at, tables->looked_at, end);
    }
    size_t length = so_in_common(plain + at - distance, plain + at, end - at);
    if (length < WORTH_A_SECOND_LOOK && at + length + MARGIN < end) {
        size_t other = at + length + NOWHERE - *longs_at(tables, at + length);
        if (other && other < SO_WINDOW && other < at + 3) {
            size_t longer = so_in_common(plain + (at + 2 - other), plain + at + 2, end - at - 2);
            if (longer > length)
                at += 2, distance = other, length = longer;
        }
    }
    while (at > first && at > distance && plain[at - 1] == plain[at - 1 - distance])
        at--, length++;
    tables->start = at, tables->length = length, tables->distance = distance;
}

static void pass_match(so_tables *tables) {
    if (tables->length < 3)
        return;
    size_t end = tables->start + tables->length;
    tables->next_look = end = end > tables->looked_at ? end : tables->looked_at + 1;
    size_t first = end - tables->length + 1;
    insert(tables, first);
    insert_long(tables, first + 1);
    insert_short(tables, first + 2);
    for (size_t at = first + 4; at < end - 1; at += 3) {
        insert_long(tables, at);
        insert_short(tables, at + 1);
    }
    insert(tables, end - 1);
}

static void restart(so_tables *tables, size_t end) {
    size_t at = tables->next_look = end > tables->restart_with ? end - tables->restart_with : 0;
    memset(tables->shorts, 0, sizeof tables->shorts);
    memset(tables->longs, 0, sizeof tables->longs);
    tables->restart_with = 0, tables->planned_for = SIZE_MAX;
    for (; at < end; at = tables->start + tables->length) {
        find(tables, at, end);
        pass_match(tables);
    }
    tables->next_look = end;
}

static so_token planned(const so_tables *tables, size_t at) {
    if (at < tables->start)
        return (so_token){1, tables->plain[at]};
    size_t left = tables->start + tables->length - at;
    size_t most = left > SO_MAX_MATCH + 3 ? SO_MAX_MATCH : SO_MAX_MATCH - 3;
    return (so_token){(uint16_t)(left <= SO_MAX_MATCH ? left : most), (uint16_t)tables->distance};
}

void so_flush_tables(so_tables *tables) {
    if (tables->dictionary && tables->steps_left >= RESTART_STEPS)
        tables->steps_left -= RESTART_STEPS, tables->restart_with = tables->dictionary;
}

so_token so_predict_from_tables(so_tables *tables, size_t at, size_t end) {
    if (tables->restart_with)
        restart(tables, at);
    if (tables->planned_for != at || tables->start + tables->length > end) {
        tables->start = end, tables->length = 0, tables->planned_for = at;
        if (tables->steps_left) {
            find(tables, at, end);
            size_t steps = tables->start + tables->length - at;
            tables->steps_left -= steps < tables->steps_left ? steps : tables->steps_left;
        }
    }
    return planned(tables, at);
}

void so_accept_in_tables(so_tables *tables, size_t at, so_token token) {
    so_token guess = planned(tables, at);
    tables->planned_for = at + token.length;
    if (guess.length != token.length || (token.length > 1 && guess.distance != token.distance))
        tables->start = tables->looked_at = at, tables->length = token.length;
    if (at + token.length == tables->start + tables->length) {
        tables->planned_for = SIZE_MAX;
        pass_match(tables);
    }
}
