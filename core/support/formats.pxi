# The formats of a user's arrays. The two short ones travel as they are, and are summed as floats.

cdef enum Format:
    FLOAT64
    FLOAT32
    FLOAT16
    BFLOAT16

FORMATS = ("float64", "float32", "float16", "bfloat16")

cdef union FloatBits:
    float number
    uint32_t bits


cdef inline float from_float16(uint32_t half) noexcept:
    cdef FloatBits value
    value.bits = (half & 0x7FFFu) << 13
    if half & 0x7C00u == 0x7C00u:  # infinity or NaN
        value.bits |= 0x7F800000u
    else:
        value.number *= <float>5192296858534827628530496329220096.0  # 2^112 mends the exponent
    value.bits |= (half & 0x8000u) << 16
    return value.number


cdef inline uint32_t rounded_shift(uint32_t bits, int places) noexcept:
    """To the nearest, and from a tie to the even one."""
    return (bits + (1u << (places - 1)) - 1u + ((bits >> places) & 1u)) >> places


cdef inline uint16_t to_float16(float number) noexcept:
    cdef FloatBits value
    value.number = number
    cdef uint32_t sign = (value.bits >> 16) & 0x8000u
    value.bits &= 0x7FFFFFFFu
    if value.bits >= 0x47800000u:  # 2^16 and above
        return sign | (0x7E00u if value.bits > 0x7F800000u else 0x7C00u)
    if value.bits < 0x38800000u:  # below 2^−14, adding a half rounds to the subnormals' spacing
        value.number += <float>0.5
        return sign | (value.bits - 0x3F000000u)
    return sign | rounded_shift(value.bits - (112u << 23), 13)


cdef void widen(float* target, const uint16_t* source, size_t count, Format format) noexcept:
    cdef FloatBits value
    cdef size_t i
    if format == FLOAT16:
        for i in range(count):
            target[i] = from_float16(source[i])
    else:
        for i in range(count):
            value.bits = <uint32_t>source[i] << 16
            target[i] = value.number


cdef void narrow(uint16_t* target, const float* source, size_t count, Format format) noexcept:
    cdef FloatBits value
    cdef size_t i
    if format == FLOAT16:
        for i in range(count):
            target[i] = to_float16(source[i])
    else:
        for i in range(count):
            value.number = source[i]
            target[i] = rounded_shift(value.bits, 16) if source[i] == source[i] else 0x7FC0
