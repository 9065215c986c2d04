/* Deflate data. A place in it is (kind, final, left, lengths, pending, skip): see
 * protocol/wire/unpacking.py. */
#include "../deflate/deflate.h"
#include "binding.h"

#define MAX_DESCRIPTION (2 * 1024 * 1024)

typedef struct {
    so_block block;
    so_span pending;
    size_t skip;
} place;

static int read_place(PyObject *tuple, void *address) {
    place *at = address;
    int final;
    const char *lengths, *pending;
    Py_ssize_t kind, left, lengths_size, pending_size, skip;
    if (!PyTuple_Check(tuple))
        return refuse("a place is a tuple") != NULL;
    if (!PyArg_ParseTuple(tuple, "npny#y#n", &kind, &final, &left, &lengths, &lengths_size, &pending,
                          &pending_size, &skip))
        return 0;
    if (kind < 0 || kind > SO_CODED || left < 0 || left > 0xffff || skip < 0 || skip > 7 ||
        pending_size > SO_MAX_PENDING || (skip && (!pending_size || kind == SO_STORED)) ||
        lengths_size != (kind == SO_CODED ? SO_ALL_CODES : 0))
        return refuse("no such place") != NULL;
    at->block.kind = (so_block_kind)kind, at->block.final = final, at->block.left = (size_t)left;
    at->block.is_fixed = false;
    at->pending = (so_span){(const uint8_t *)pending, (size_t)pending_size};
    at->skip = (size_t)skip;
    memcpy(at->block.lengths, lengths, (size_t)lengths_size);
    return kind != SO_CODED || so_make_codes(&at->block) || refuse("no such place");
}

/* The whole tokens end at `bit` in `data`. */
static PyObject *place_object(so_status status, const so_block *block, so_span data, size_t bit) {
    if (status == SO_ENDED || status == SO_BAD)
        return Py_NewRef(Py_None);
    return Py_BuildValue("iNny#y#n", block->kind, PyBool_FromLong(block->kind && block->final),
                         (Py_ssize_t)(block->kind == SO_STORED ? block->left : 0), block->lengths,
                         (Py_ssize_t)(block->kind == SO_CODED ? SO_ALL_CODES : 0),
                         data.bytes + bit / 8, (Py_ssize_t)(data.size - bit / 8), (Py_ssize_t)(bit % 8));
}

static int read_model(PyObject *tuple, void *address) {
    int it[8];
    if (!PyTuple_Check(tuple))
        return refuse("a model is a tuple") != NULL;
    if (!PyArg_ParseTuple(tuple, "iiiiiiii", it, it + 1, it + 2, it + 3, it + 4, it + 5, it + 6, it + 7))
        return 0;
    static const int LEAST[] = {0, 0, 0, 0, 0, 3, 0, 1};
    static const int MOST[] = {SO_KLAUSPOST, 4096, 258, 258, 258, 258, SO_WINDOW, 258};
    unsigned of[8];
    for (size_t i = 0; i < 8; i++) {
        if (it[i] < LEAST[i] || it[i] > MOST[i])
            return refuse("no such model") != NULL;
        of[i] = (unsigned)it[i];
    }
    *(so_model *)address = (so_model){of[0], of[1], of[2], of[3], of[4], of[5], of[6], of[7]};
    return 1;
}

/* The two end to end, and then SO_SLACK zeros. The caller frees it. */
static so_span joined(so_span first, so_span second) {
    uint8_t *bytes = malloc(first.size + second.size + SO_SLACK);
    if (bytes) {
        memcpy(bytes, first.bytes, first.size);
        memcpy(bytes + first.size, second.bytes, second.size);
        memset(bytes + first.size + second.size, 0, SO_SLACK);
    }
    return (so_span){bytes, first.size + second.size};
}

static bool fits(so_span window, size_t data, size_t plain) {
    return (window.size <= SO_WINDOW && data <= SO_MAX_FRAME && plain <= SO_MAX_PLAIN + SO_MAX_MATCH) ||
           refuse("too many bytes");
}

static PyObject *inflate_spans(place *at, so_span window, so_span data, size_t most) {
    if (!fits(window, data.size, most))
        return NULL;
    so_reader in = {at->pending.size ? joined(at->pending, data) : data, at->skip};
    uint8_t *plain = malloc(window.size + most + SO_SLACK);
    PyObject *result = NULL;
    if (plain && in.data.bytes) {
        size_t size = window.size;
        so_status status;
        memcpy(plain, window.bytes, size);
        /* Even a few bytes can make many. */
        WITHOUT_GIL(16 * data.size, status = so_inflate(&in, &at->block, plain, &size, size + most));
        size_t taken = status == SO_NEEDS_MORE ? in.data.size : (in.at + 7) / 8;
        taken = status == SO_BAD || taken < at->pending.size ? at->pending.size : taken;
        result = Py_BuildValue("iNy#n", status,
                               place_object(status, &at->block, (so_span){in.data.bytes, taken}, in.at),
                               plain + window.size, (Py_ssize_t)(status == SO_BAD ? 0 : size - window.size),
                               (Py_ssize_t)(taken - at->pending.size));
    }
    if (at->pending.size)
        free((void *)in.data.bytes);
    free(plain);
    return result || PyErr_Occurred() ? result : PyErr_NoMemory();
}

static FUNCTION(inflate) {
    place at;
    Py_buffer window, data;
    Py_ssize_t most;
    if (!PyArg_ParseTuple(args, "O&y*y*n", read_place, &at, &window, &data, &most))
        return NULL;
    PyObject *result = inflate_spans(&at, span_of(&window), span_of(&data), (size_t)most);
    PyBuffer_Release(&window);
    PyBuffer_Release(&data);
    return result;
}

/* False if memory ran out. Either way, `end_run` follows. */
static bool begin_run(so_run *run, const so_model *model, place *at, so_span window, so_span plain) {
    *run = (so_run){&at->block, NULL, joined(window, plain), window.size};
    return run->plain.bytes && (run->matcher = so_new_matcher(model, run->plain, window.size));
}

static PyObject *end_run(so_run *run, PyObject *result) {
    free((void *)run->plain.bytes);
    free(run->matcher);
    return result || PyErr_Occurred() ? result : PyErr_NoMemory();
}

static PyObject *describe_spans(const so_model *model, place *at, so_span window, so_span data,
                                so_span plain) {
    if (!fits(window, data.size, plain.size))
        return NULL;
    so_run run;
    so_reader in = {joined(at->pending, data), at->skip};
    size_t room = 4 * in.data.size + 64;
    room = room < MAX_DESCRIPTION ? room : MAX_DESCRIPTION;
    so_writer out = {calloc(room + 8, 1), room, 0, false};
    so_token *listed = malloc((plain.size + 1) * sizeof *listed);
    PyObject *result = NULL;
    if (begin_run(&run, model, at, window, plain) && in.data.bytes && out.bytes && listed) {
        bool done;
        WITHOUT_GIL(16 * plain.size, done = so_describe(&run, &in, listed, &out));
        result = done ? Py_BuildValue("y#", out.bytes, (Py_ssize_t)out.at / 8) : Py_NewRef(Py_None);
    }
    free((void *)in.data.bytes);
    free(listed);
    free(out.bytes);
    return end_run(&run, result);
}

static FUNCTION(describe) {
    so_model model;
    place at;
    Py_buffer window, data, plain;
    if (!PyArg_ParseTuple(args, "O&O&y*y*y*", read_model, &model, read_place, &at, &window, &data, &plain))
        return NULL;
    PyObject *result = describe_spans(&model, &at, span_of(&window), span_of(&data), span_of(&plain));
    PyBuffer_Release(&window);
    PyBuffer_Release(&data);
    PyBuffer_Release(&plain);
    return result;
}

static PyObject *redeflate_spans(const so_model *model, place *at, so_span window, so_span plain,
                                 so_span description, size_t size) {
    so_reader in = {description, 0};
    size_t covered = so_take_number(&in), tail_at = 0;
    if (!fits(window, size, covered))
        return NULL;
    if (covered > plain.size)
        return refuse("the description does not fit");
    so_run run;
    size_t all = at->pending.size + size;
    so_writer out = {calloc(all + 8, 1), all, at->skip, false};
    so_token *counted = malloc(SO_MOST_COUNTED * sizeof *counted);
    PyObject *result = NULL;
    if (begin_run(&run, model, at, window, (so_span){plain.bytes, covered}) && out.bytes && counted) {
        so_status status;
        WITHOUT_GIL(16 * (covered + size), status = so_redeflate(&run, &in, counted, &out, &tail_at));
        if (status == SO_BAD)
            refuse("the description does not fit");
        else
            result = Py_BuildValue("y#Nnn", out.bytes + at->pending.size, (Py_ssize_t)size,
                                   place_object(status, &at->block, (so_span){out.bytes, all}, tail_at),
                                   (Py_ssize_t)covered, (Py_ssize_t)in.at / 8);
    }
    free(counted);
    free(out.bytes);
    return end_run(&run, result);
}

static FUNCTION(redeflate) {
    so_model model;
    place at;
    Py_buffer window, plain, description;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "O&O&y*y*y*n", read_model, &model, read_place, &at, &window, &plain,
                          &description, &size))
        return NULL;
    PyObject *result = redeflate_spans(&model, &at, span_of(&window), span_of(&plain),
                                       span_of(&description), (size_t)size);
    PyBuffer_Release(&window);
    PyBuffer_Release(&plain);
    PyBuffer_Release(&description);
    return result;
}

static FUNCTION(find_signature) {
    Py_buffer data;
    Py_ssize_t start;
    if (!PyArg_ParseTuple(args, "y*n", &data, &start))
        return NULL;
    size_t found = so_find_signature(span_of(&data), start < 0 ? 0 : (size_t)start);
    PyBuffer_Release(&data);
    return PyLong_FromSize_t(found);
}

PyMethodDef deflate_methods[] = {
    {"inflate", inflate, METH_VARARGS, NULL},
    {"describe", describe, METH_VARARGS, NULL},
    {"redeflate", redeflate, METH_VARARGS, NULL},
    {"find_signature", find_signature, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
