# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Read and write lines of plain numbers. fast_text.py describes both functions."""

from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport NAN, fabs, signbit
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.stdio cimport snprintf
from libc.string cimport memcpy, memset, strlen

cdef extern from 'Python.h':
    int Py_DTSF_ADD_DOT_0
    double PyOS_string_to_double(const char *, char **, void *) except? -1.0
    char *PyOS_double_to_string(double, char, int, int, int *) except NULL

cdef enum:
    MAX_DIGITS = 40
    # The longest repr, as of -2.2250738585072014e-308, and its delimiter.
    MAX_CELL = 25
    # Powers of ten up to this one are exact in a double.
    MAX_POWER = 22

cdef double POWERS[MAX_POWER + 1]
for _power in range(MAX_POWER + 1):
    POWERS[_power] = float(int('1' + '0' * _power))
cdef bytes _pairs = b''.join([b'%02d' % _pair for _pair in range(100)])
cdef const char *PAIRS = _pairs


cdef inline bint is_digit(char letter):
    return c'0' <= letter <= c'9'


cdef inline bint is_blank(char letter):
    return letter == c' ' or letter == c'\t'


cdef int parse_number(const char *at, const char *end, char mark, int power, double *out) except -1:
    """Store the correctly rounded value of a cell and return 1, or return 0 if it is not plain."""
    cdef char digits[MAX_DIGITS + 16]
    cdef int count = 0, exponent = 0
    cdef uint64_t mantissa = 0
    cdef bint fraction = False, negative, negative_exponent
    if at == end or (end - at == 3 and at[0] | 32 == c'n' == at[2] | 32 and at[1] | 32 == c'a'):
        out[0] = NAN
        return 1
    negative = at[0] == c'-'
    at += negative or at[0] == c'+'
    while at < end:
        if is_digit(at[0]) and count < MAX_DIGITS:
            digits[count] = at[0]
            count += 1
            mantissa = 10 * mantissa + (at[0] - c'0')
            power -= fraction
        elif at[0] == mark and not fraction:
            fraction = True
        else:
            break
        at += 1
    if count == 0:
        return 0
    if at < end:
        if at[0] | 32 != c'e' or end - at < 2:
            return 0
        negative_exponent = at[1] == c'-'
        at += 1 + (negative_exponent or at[1] == c'+')
        if not 1 <= end - at <= 4:
            return 0
        while at < end:
            if not is_digit(at[0]):
                return 0
            exponent = 10 * exponent + (at[0] - c'0')
            at += 1
        power += -exponent if negative_exponent else exponent
    # With both operands exact, one multiplication or division rounds correctly.
    if count <= 19 and mantissa >> 53 == 0 and -MAX_POWER <= power <= MAX_POWER:
        out[0] = mantissa * POWERS[power] if power >= 0 else mantissa / POWERS[-power]
    else:
        snprintf(digits + count, 16, b'e%d', power)
        out[0] = PyOS_string_to_double(digits, NULL, NULL)
    if negative:
        out[0] = -out[0]
    return 1


def parse_rows(
    bytes text not None,
    char delimiter,
    char mark,
    const int[::1] slots not None,
    const int[::1] powers not None,
    double[:, ::1] values not None,
    int[:, ::1] codes not None,
):
    """Fill ``values`` and ``codes``; return the count of rows, or -1, and the ids.

    ``slots`` sends each column to a row of ``values``, past those to a row of ``codes``, or with
    -1 nowhere.
    """
    cdef const char *at = text
    cdef const char *end = at + len(text)
    cdef const char *first
    cdef const char *last
    cdef Py_ssize_t row = 0, column, slot, wanted = 0, met
    cdef Py_ssize_t numbers = values.shape[0], width = slots.shape[0]
    cdef bint filled, by_blanks = delimiter == c' '
    cdef dict known = {}
    if powers.shape[0] != numbers or codes.shape[1] != values.shape[1]:
        raise ValueError('the arrays do not fit each other')
    if not text.endswith(b'\n'):
        raise ValueError('the text does not end a line')
    for column in range(width):
        if not -1 <= slots[column] < numbers + codes.shape[0]:
            raise ValueError('a slot is outside the arrays')
        wanted += slots[column] >= 0

    # The final line feed stops every scan below.
    while at < end:
        if row == values.shape[1]:
            raise ValueError('the text has more lines than the arrays')
        column = met = 0
        filled = False
        while True:
            while is_blank(at[0]) and (by_blanks or at[0] != delimiter):
                at += 1
            first = at
            while at[0] != c'\n' and not (is_blank(at[0]) if by_blanks else at[0] == delimiter):
                at += 1
            last = at
            while last > first and is_blank((last - 1)[0]):
                last -= 1
            filled |= last > first
            slot = slots[column] if column < width else -1
            if column >= width and last > first:
                return -1, []
            if slot >= numbers:
                name = PyBytes_FromStringAndSize(first, last - first)
                codes[slot - numbers, row] = known.setdefault(name, len(known))
            elif slot >= 0:
                if not parse_number(first, last, mark, powers[slot], &values[slot, row]):
                    return -1, []
            met += slot >= 0
            column += 1
            at += 1
            if (at - 1)[0] == c'\n':
                break
        if filled:
            if met < wanted:
                return -1, []
            row += 1
    return row, [name.decode('ascii') for name in known]


cdef inline void write_eight(char *out, uint32_t number):
    cdef int at
    for at in range(6, -1, -2):
        memcpy(out + at, &PAIRS[2 * (number % 100)], 2)
        number //= 100


cdef inline char *copy(char *out, const char *start, int count):
    """Copy up to 24 characters. Moving all 24 is faster, and both buffers have the room."""
    memcpy(out, start, 24)
    return out + count


cdef char *write_short(char *out, double number):
    """Write the repr of a number of up to 15 digits and return its end; else return NULL.

    No two such decimals share a double, so one that converts back is the shortest that does.
    """
    # Zeros, with the number's 16 digits from index 16 on.
    cdef char digits[64]
    cdef int places, first = 17, last = 32, point
    cdef int64_t mantissa, bits
    cdef double size = fabs(number)
    if not size < 1e14:
        return NULL
    memcpy(&bits, &size, 8)
    # 1233 / 4096 is log10(2), which turns the binary exponent into the decimal one.
    places = min(322 - <int>(((bits >> 52) * 1233 + 1442) >> 12), <int>MAX_POWER)
    mantissa = <int64_t>(size * POWERS[places] + 0.5)
    if mantissa / POWERS[places] != size or mantissa >= 1000000000000000:
        return NULL
    out[0] = c'-'
    out += signbit(number) != 0
    if mantissa == 0:
        memcpy(out, b'0.0', 3)
        return out + 3
    memset(digits, c'0', 64)
    write_eight(digits + 16, <uint32_t>(mantissa // 100000000))
    write_eight(digits + 24, <uint32_t>(mantissa % 100000000))
    while digits[first] == c'0':
        first += 1
    while digits[last - 1] == c'0':
        last -= 1
    point = 32 - places
    if first - point > 3:
        out[0], out[1] = digits[first], c'.'
        out = copy(out + 1 + (last - first > 1), digits + first + 1, last - first - 1)
        memcpy(out, b'e-', 2)
        memcpy(out + 2, &PAIRS[2 * (first - point + 1)], 2)
        return out + 4
    first = min(first, point - 1)
    out = copy(out, digits + first, point - first)
    out[0] = c'.'
    return copy(out + 1, digits + point, max(last - point, 1))


def format_rows(const double[:, ::1] rows not None, char delimiter):
    """Return the rows as lines of text."""
    cdef Py_ssize_t row, column, length, width = rows.shape[1]
    cdef char *start = <char *>PyMem_Malloc(rows.shape[0] * (width * MAX_CELL + 1) + 32)
    cdef char *out = start
    cdef char *text
    if start == NULL:
        raise MemoryError
    try:
        for row in range(rows.shape[0]):
            for column in range(width):
                if column:
                    out[0] = delimiter
                    out += 1
                text = write_short(out, rows[row, column])
                if text != NULL:
                    out = text
                    continue
                text = PyOS_double_to_string(rows[row, column], c'r', 0, Py_DTSF_ADD_DOT_0, NULL)
                length = min(<Py_ssize_t>strlen(text), MAX_CELL - 1)
                memcpy(out, text, length)
                PyMem_Free(text)
                out += length
            out[0] = c'\n'
            out += 1
        return PyBytes_FromStringAndSize(start, out - start)
    finally:
        PyMem_Free(start)
