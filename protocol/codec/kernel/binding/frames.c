/* The stages of a frame. Each reads its arguments, works without the GIL, and builds its result. */
#include "binding.h"

/* What a stage works on. It holds the Python objects whose bytes it points to. */
typedef struct {
    PyObject *items; /* a tuple, which nobody can change meanwhile */
    size_t count, size, buffer_count;
    so_segment *segments;
    so_step *steps;
    so_piece *pieces;
    so_outcome *outcomes;
    Py_buffer *buffers;
} work;

static bool begin(work *w, PyObject *list, size_t count) {
    *w = (work){.items = list ? PyList_AsTuple(list) : PyTuple_New(0)};
    if (!w->items)
        return false;
    w->count = list ? (size_t)PyTuple_Size(w->items) : count;
    if (w->count > SO_MAX_SEGMENTS)
        return refuse("too many segments");
    size_t each = sizeof(so_segment) + sizeof(so_step) + sizeof(so_piece) + 2 * sizeof(Py_buffer) +
                  sizeof(so_outcome);
    if (!(w->segments = malloc(w->count * each + 1)))
        return PyErr_NoMemory();
    w->steps = (so_step *)(w->segments + w->count);
    w->pieces = (so_piece *)(w->steps + w->count);
    w->buffers = (Py_buffer *)(w->pieces + w->count);
    w->outcomes = memset(w->buffers + 2 * w->count, 0, w->count * sizeof(so_outcome));
    return true;
}

static PyObject *finish(work *w, PyObject *result) {
    while (w->buffer_count)
        PyBuffer_Release(w->buffers + --w->buffer_count);
    for (size_t i = 0; w->outcomes && i < w->count; i++)
        free(w->outcomes[i].likeness.bytes);
    free(w->segments);
    Py_XDECREF(w->items);
    return result;
}

static PyObject *item(const work *w, size_t place) {
    return PyTuple_GetItem(w->items, (Py_ssize_t)place);
}

static bool hold(work *w, PyObject *object, so_span *span) {
    if (PyObject_GetBuffer(object, w->buffers + w->buffer_count, PyBUF_SIMPLE) < 0)
        return false;
    *span = span_of(w->buffers + w->buffer_count++);
    return span->size <= SO_MAX_BLOCK || refuse("a segment is larger than a block");
}

static bool read_digest(PyObject *digest, so_segment *segment) {
    char *bytes;
    Py_ssize_t size;
    if (!(segment->has_digest = digest != Py_None))
        return true;
    if (PyBytes_AsStringAndSize(digest, &bytes, &size) < 0)
        return false;
    if (size != SO_DIGEST_SIZE)
        return refuse("a digest has 32 bytes");
    memcpy(segment->digest, bytes, SO_DIGEST_SIZE);
    return true;
}

static PyObject *bytes_of(so_span span) {
    return PyBytes_FromStringAndSize((const char *)span.bytes, (Py_ssize_t)span.size);
}

static PyObject *digest_or_none(bool has_digest, const uint8_t *digest) {
    return has_digest ? bytes_of((so_span){digest, SO_DIGEST_SIZE}) : Py_NewRef(Py_None);
}

static PyObject *anchors_of(const so_segment *segment) {
    return bytes_of((so_span){segment->scanned.anchors, 8 * segment->scanned.anchor_count});
}

static PyObject *name_or_none(bool present, uint64_t name) {
    return present ? PyLong_FromUnsignedLongLong(name) : Py_NewRef(Py_None);
}

static PyObject *slice(PyObject *view, size_t at, size_t size) {
    return PySequence_GetSlice(view, (Py_ssize_t)at, (Py_ssize_t)(at + size));
}

static PyObject *likeness_object(const so_likeness *it) {
    if (!it->bytes)
        return Py_NewRef(Py_None);
    return Py_BuildValue("Ky#y#", (unsigned long long)it->source, it->bytes, (Py_ssize_t)it->ops_size,
                         it->bytes + it->ops_size, (Py_ssize_t)it->literals_size);
}

/* The blocks that were added, each as `Added`, and how many replaced another. */
static PyObject *added_blocks(const work *w, size_t count, Py_ssize_t field, size_t *collisions) {
    PyObject *added = PyList_New(0);
    *collisions = 0;
    for (size_t i = 0; added && i < count; i++) {
        *collisions += w->outcomes[i].collided;
        const so_segment *it = w->segments + i;
        bool is_digest_whole = it->has_digest && it->data.size == it->block.size;
        if (w->outcomes[i].added)
            append(&added, Py_BuildValue("KONNN", (unsigned long long)it->name,
                                         PyTuple_GetItem(item(w, i), field), anchors_of(it),
                                         digest_or_none(is_digest_whole, it->digest),
                                         likeness_object(&w->outcomes[i].likeness)));
    }
    return added;
}

/* Cutting */

static PyObject *cut_view(const so_blocks *blocks, uint64_t previous, PyObject *view, so_span data) {
    work w;
    bool open;
    if (data.size > SO_MAX_FRAME)
        return refuse("more bytes than a frame holds");
    if (!begin(&w, NULL, data.size / SO_MIN_BLOCK + 1))
        return finish(&w, NULL);
    size_t count;
    WITHOUT_GIL(data.size, count = so_cut(blocks, previous, data, w.segments, w.count, &open));
    PyObject *rows = PyList_New(0);
    for (const so_segment *it = w.segments; rows && it < w.segments + count; it++)
        append(&rows, Py_BuildValue("NNNN",
                                    slice(view, (size_t)(it->data.bytes - data.bytes), it->data.size),
                                    anchors_of(it), name_or_none(it->named, it->name),
                                    digest_or_none(it->has_digest, it->digest)));
    return finish(&w, Py_BuildValue("NN", rows, PyBool_FromLong(open)));
}

static FUNCTION(cut) {
    so_blocks blocks;
    unsigned long long previous;
    PyObject *view;
    Py_buffer data;
    if (!PyArg_ParseTuple(args, "O&KO!", read_blocks, &blocks, &previous, &PyMemoryView_Type, &view) ||
        PyObject_GetBuffer(view, &data, PyBUF_SIMPLE) < 0)
        return NULL;
    PyObject *result = cut_view(&blocks, previous, view, span_of(&data));
    PyBuffer_Release(&data);
    return result;
}

/* Encoding */

static bool read_segment(work *w, size_t place) {
    so_segment *segment = w->segments + place;
    PyObject *data, *block, *digest;
    const char *anchors;
    Py_ssize_t anchors_size;
    unsigned long long name;
    if (!PyTuple_Check(item(w, place)))
        return refuse("a segment is a tuple");
    if (!PyArg_ParseTuple(item(w, place), "Oy#OOK", &data, &anchors, &anchors_size, &digest, &block,
                          &name) ||
        !hold(w, data, &segment->data) || !hold(w, block, &segment->block) ||
        !read_digest(digest, segment))
        return false;
    if (anchors_size > 8 * SO_MAX_ANCHORS ||
        (segment->block.size && segment->block.size < segment->data.size))
        return refuse("a segment has too many anchors, or is longer than its block");
    segment->name = name;
    segment->scanned.anchor_count = (size_t)anchors_size / 8;
    memcpy(segment->scanned.anchors, anchors, (size_t)anchors_size);
    w->size += segment->data.size;
    return true;
}

static int read_position(PyObject *tuple, void *address) {
    so_position *position = address;
    PyObject *aligned, *offset;
    unsigned long long previous;
    uint64_t offset_value = 0;
    Py_ssize_t recent;
    if (!PyTuple_Check(tuple))
        return refuse("a position is a tuple") != NULL;
    if (!PyArg_ParseTuple(tuple, "KOOn", &previous, &aligned, &offset, &recent))
        return 0;
    *position = (so_position){previous, 0, aligned != Py_None, offset != Py_None, 0, (size_t)recent};
    if ((position->is_aligned && !read_name(aligned, &position->aligned)) ||
        (position->has_offset && !read_name(offset, &offset_value)))
        return 0;
    if (offset_value > SO_MAX_SOURCES * SO_MAX_BLOCK || recent < 0 || recent > INT32_MAX)
        return refuse("the position is out of range") != NULL;
    position->offset = (size_t)offset_value;
    return 1;
}

static int read_withheld(PyObject *tuple, void *address) {
    so_names *names = address;
    if (!PyTuple_Check(tuple) || PyTuple_Size(tuple) > SO_MAX_SEGMENTS)
        return refuse("the withheld names are a tuple, of one frame's at most") != NULL;
    for (names->count = 0; names->count < (size_t)PyTuple_Size(tuple); names->count++)
        if (!read_name(PyTuple_GetItem(tuple, (Py_ssize_t)names->count), names->names + names->count))
            return 0;
    return 1;
}

static PyObject *step_object(const so_step *step) {
    if (step->kind == SO_REFERENCE)
        return PyLong_FromUnsignedLongLong(step->names[0]);
    if (step->kind == SO_LITERAL)
        return PyLong_FromSsize_t(-1 - (Py_ssize_t)step->literals.size);
    return Py_BuildValue("NN", bytes_of(step->ops), list_of(step->names, step->name_count));
}

static PyObject *encoded_object(const work *w, const so_encoded *out, uint64_t previous,
                                const so_position *position) {
    PyObject *steps = PyList_New(0), *literals = PyList_New(0), *followed = PyList_New(0);
    size_t sizes[3] = {0}, literal_size = 0, collisions;
    for (size_t i = 0; steps && literals && followed && i < out->count; i++) {
        const so_step *step = w->steps + i;
        const so_segment *segment = w->segments + i;
        append(&steps, step_object(step));
        if (step->literals.size)
            append(&literals, step->kind == SO_DELTA ? bytes_of(step->literals)
                                                     : Py_NewRef(PyTuple_GetItem(item(w, i), 0)));
        literal_size += step->literals.size;
        sizes[step->kind] += segment->data.size - step->literals.size;
        if (w->outcomes[i].follows_anew)
            append(&followed, Py_BuildValue("KK", (unsigned long long)previous,
                                            (unsigned long long)segment->name));
        previous = segment->block.size ? segment->name : previous;
    }
    PyObject *added = added_blocks(w, out->count, 3, &collisions);
    return Py_BuildValue(
        "(KNNn)NNnnnN(NNNn)", (unsigned long long)position->previous,
        name_or_none(position->is_aligned, position->aligned),
        name_or_none(position->has_offset, position->offset), (Py_ssize_t)position->recent_literals,
        steps, literals, (Py_ssize_t)literal_size, (Py_ssize_t)sizes[SO_REFERENCE],
        (Py_ssize_t)sizes[SO_DELTA], list_of(out->named.names, out->named.count), added,
        list_of(out->stale.names, out->stale.count), followed, (Py_ssize_t)collisions);
}

static FUNCTION(encode) {
    so_blocks blocks;
    so_position position;
    PyObject *list;
    Py_ssize_t most_literals;
    work w;
    so_encoded out;
    if (!PyArg_ParseTuple(args, "O&O&O!nO&", read_blocks, &blocks, read_position, &position,
                          &PyList_Type, &list, &most_literals, read_withheld, &out.withheld))
        return NULL;
    bool done = begin(&w, list, 0);
    for (size_t place = 0; done && place < w.count; place++)
        done = read_segment(&w, place);
    if (!done)
        return finish(&w, NULL);
    uint8_t *scratch = malloc(w.size + 1);
    uint64_t previous = position.previous;
    out.steps = w.steps, out.outcomes = w.outcomes, out.scratch = scratch;
    size_t most = most_literals < 0 ? 0 : (size_t)most_literals;
    WITHOUT_GIL(w.size, done = scratch && so_encode(&blocks, &position, w.segments, w.count, most, &out));
    PyObject *result = done ? encoded_object(&w, &out, previous, &position) : PyErr_NoMemory();
    free(scratch);
    return finish(&w, result);
}

/* Rebuilding */

/* A step as the recipe has it: a negative size, a name, or (ops, names). */
static bool read_step(PyObject *object, so_step *step) {
    step->name_count = 0;
    if (PyLong_Check(object)) {
        int overflow;
        long long number = PyLong_AsLongLongAndOverflow(object, &overflow);
        if (overflow > 0 || (!overflow && number >= 0)) {
            step->kind = SO_REFERENCE;
            return read_name(object, step->names + step->name_count++);
        }
        step->kind = SO_LITERAL;
        step->size = (size_t)(-1 - number);
        return (!overflow && -1 - number <= SO_MAX_FRAME) || refuse("it describes too many bytes");
    }
    PyObject *ops, *names;
    if (!PyTuple_Check(object))
        return refuse("a segment is left out");
    if (!PyArg_ParseTuple(object, "SO!", &ops, &PyList_Type, &names))
        return false;
    step->kind = SO_DELTA;
    step->ops = (so_span){(const uint8_t *)PyBytes_AsString(ops), (size_t)PyBytes_Size(ops)};
    if (PyList_Size(names) > SO_MAX_SOURCES)
        return refuse("too many sources");
    while (step->name_count < (size_t)PyList_Size(names)) {
        PyObject *name = PyList_GetItem(names, (Py_ssize_t)step->name_count);
        if (!read_name(name, step->names + step->name_count++))
            return PyErr_Clear(), refuse("it names blocks that it cannot");
    }
    return true;
}

static FUNCTION(survey) {
    PyObject *list;
    Py_ssize_t longest;
    int is_answer;
    if (!PyArg_ParseTuple(args, "O!np", &PyList_Type, &list, &longest, &is_answer))
        return NULL;
    PyObject *starts = PyList_New(0), *names = PyList_New(0);
    size_t literal_size = 0, known_size = 0, deltas = 0;
    for (Py_ssize_t i = 0; starts && names && !PyErr_Occurred() && i < PyList_Size(list); i++) {
        so_step step;
        size_t size = 0, share = 0;
        append(&starts, PyLong_FromSize_t(literal_size));
        PyObject *object = PyList_GetItem(list, i);
        if (!starts || (is_answer && object == Py_None) || !read_step(object, &step))
            continue;
        if (step.kind == SO_LITERAL)
            size = share = step.size;
        if (step.kind == SO_DELTA && (deltas++, !so_measure(step.ops, &size, &share)))
            refuse("malformed delta");
        else if ((Py_ssize_t)size > longest || (known_size += size) > SO_MAX_FRAME)
            refuse("it describes too many bytes");
        literal_size += share;
        for (size_t n = 0; names && !PyErr_Occurred() && n < step.name_count; n++)
            append(&names, PyLong_FromUnsignedLongLong(step.names[n]));
    }
    if (!PyErr_Occurred())
        return Py_BuildValue("NNnnn", starts, names, (Py_ssize_t)literal_size,
                             (Py_ssize_t)known_size, (Py_ssize_t)deltas);
    Py_XDECREF(starts);
    Py_XDECREF(names);
    return NULL;
}

static PyObject *rebuilt_object(const work *w, size_t count, PyObject *out, PyObject *shared,
                                const uint8_t *literals, const so_names *stale) {
    PyObject *view = PyMemoryView_FromObject(out), *pieces = PyList_New(0), *digests = PyList_New(0);
    size_t sizes[3] = {0}, at = 0;
    for (size_t i = 0; view && pieces && digests && i < count; i++) {
        const so_step *step = w->steps + i;
        const so_piece *piece = w->pieces + i;
        if (shared && step->kind == SO_LITERAL) {
            append(&pieces, slice(shared, (size_t)(step->literals.bytes - literals), piece->size));
        } else {
            append(&pieces, slice(view, at, piece->size));
            at += piece->size;
        }
        append(&digests, digest_or_none(piece->has_digest, piece->digest));
        sizes[step->kind] += piece->size - step->literals.size;
    }
    if (!view)
        Py_CLEAR(pieces);
    Py_XDECREF(view);
    return Py_BuildValue("NNnnN", pieces, digests, (Py_ssize_t)sizes[SO_REFERENCE],
                         (Py_ssize_t)sizes[SO_DELTA], list_of(stale->names, stale->count));
}

static PyObject *rebuild_steps(const so_blocks *blocks, work *w, PyObject *shared, so_span literals,
                               size_t room) {
    for (size_t place = 0; place < w->count; place++)
        if (!read_step(item(w, place), w->steps + place))
            return NULL;
    size_t count = so_plan(blocks, w->steps, w->count, literals, room, w->pieces), size = 0;
    for (size_t place = 0; place < count; place++)
        size += shared && w->steps[place].kind == SO_LITERAL ? 0 : w->pieces[place].size;
    PyObject *out = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)size);
    if (!out)
        return NULL;
    uint8_t *bytes = (uint8_t *)PyBytes_AsString(out);
    so_names stale;
    size_t done;
    WITHOUT_GIL(size, done = so_rebuild(blocks, w->steps, count, !shared, w->pieces, bytes, &stale));
    if (done < count) {
        /* The pieces would keep all of the buffer alive, and only they are counted. */
        size = 0;
        for (size_t place = 0; place < done; place++)
            size += shared && w->steps[place].kind == SO_LITERAL ? 0 : w->pieces[place].size;
        PyObject *whole = out;
        out = bytes_of((so_span){bytes, size});
        Py_DECREF(whole);
    }
    PyObject *result = out ? rebuilt_object(w, done, out, shared, literals.bytes, &stale) : NULL;
    Py_XDECREF(out);
    return result;
}

static FUNCTION(rebuild) {
    so_blocks blocks;
    PyObject *list, *view, *result = NULL;
    Py_buffer literals;
    Py_ssize_t room;
    int share;
    work w;
    if (!PyArg_ParseTuple(args, "O&O!O!np", read_blocks, &blocks, &PyList_Type, &list,
                          &PyMemoryView_Type, &view, &room, &share) ||
        PyObject_GetBuffer(view, &literals, PyBUF_SIMPLE) < 0)
        return NULL;
    if (begin(&w, list, 0))
        result = rebuild_steps(&blocks, &w, share ? view : NULL, span_of(&literals),
                               room < 0 ? 0 : (size_t)room);
    PyBuffer_Release(&literals);
    return finish(&w, result);
}

static bool read_block(work *w, size_t place) {
    so_segment *segment = w->segments + place;
    so_step *step = w->steps + place;
    PyObject *data, *digest, *delta = NULL, *literals = NULL;
    unsigned long long name;
    if (!PyTuple_Check(item(w, place)))
        return refuse("a block is a tuple");
    step->kind = SO_LITERAL;
    if (!PyArg_ParseTuple(item(w, place), "KOO|(OO)", &name, &data, &digest, &delta, &literals) ||
        !hold(w, data, &segment->block) || !read_digest(digest, segment) ||
        (delta && !(read_step(delta, step) && hold(w, literals, &step->literals))))
        return false;
    segment->name = name;
    segment->data = segment->block;
    w->size += segment->block.size;
    return true;
}

static FUNCTION(keep) {
    so_blocks blocks;
    PyObject *list;
    so_names stale;
    size_t collisions;
    work w;
    if (!PyArg_ParseTuple(args, "O&O!", read_blocks, &blocks, &PyList_Type, &list))
        return NULL;
    bool done = begin(&w, list, 0);
    for (size_t place = 0; done && place < w.count; place++)
        done = read_block(&w, place);
    if (!done)
        return finish(&w, NULL);
    WITHOUT_GIL(w.size, so_keep(&blocks, w.segments, w.steps, w.count, w.outcomes, &stale));
    PyObject *added = added_blocks(&w, w.count, 1, &collisions);
    return finish(&w, Py_BuildValue("NN[]n", added, list_of(stale.names, stale.count),
                                    (Py_ssize_t)collisions));
}

/* Loading */

static bool read_loaded(work *w, size_t place, double *stored_at) {
    so_segment *segment = w->segments + place;
    PyObject *data;
    const char *anchors;
    Py_ssize_t anchors_size;
    unsigned long long name;
    if (!PyTuple_Check(item(w, place)))
        return refuse("a block is a tuple");
    if (!PyArg_ParseTuple(item(w, place), "KOy#d", &name, &data, &anchors, &anchors_size, stored_at) ||
        !hold(w, data, &segment->block))
        return false;
    size_t count = (size_t)anchors_size / 8;
    segment->name = name;
    segment->scanned.anchor_count = count < SO_MAX_ANCHORS ? count : SO_MAX_ANCHORS;
    memcpy(segment->scanned.anchors, anchors, 8 * segment->scanned.anchor_count);
    w->size += segment->block.size;
    return true;
}

static FUNCTION(load) {
    so_blocks blocks;
    PyObject *list;
    double stored_at[SO_MAX_SEGMENTS];
    work w;
    if (!PyArg_ParseTuple(args, "O&O!", read_blocks, &blocks, &PyList_Type, &list))
        return NULL;
    bool done = begin(&w, list, 0);
    for (size_t place = 0; done && place < w.count; place++)
        done = read_loaded(&w, place, stored_at + place);
    if (done)
        WITHOUT_GIL(w.size, so_load_blocks(blocks, w.segments, stored_at, w.count));
    return finish(&w, done ? Py_NewRef(Py_None) : NULL);
}

PyMethodDef frame_methods[] = {
    {"cut", cut, METH_VARARGS, NULL},         {"encode", encode, METH_VARARGS, NULL},
    {"survey", survey, METH_VARARGS, NULL},   {"rebuild", rebuild, METH_VARARGS, NULL},
    {"keep", keep, METH_VARARGS, NULL},       {"load", load, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
