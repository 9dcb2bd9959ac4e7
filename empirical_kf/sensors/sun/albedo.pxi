# The compiled twin of albedo.py.

cdef void earthlight(const Filter* f, const double* position, const double* sun,
                     const double* normal, double* out) noexcept nogil:
    cdef const AlbedoParameters* c = &f.p.albedo
    cdef double axes[9]
    cdef double aside[3]
    cdef double local[3]
    cdef double ray[3]
    cdef double* up = axes + 6
    cdef double radius = max(sqrt(dot(position, position)), c.earth_radius)
    cdef double height = radius / c.earth_radius, depth = 1 - sqrt(1 - 1 / (height * height))
    cdef double elevation, cosine, sine, reach, azimuth, lit
    cdef int ring, patch
    out[0] = out[1] = out[2] = 0
    if dot(position, position) == 0:
        return
    set_scaled(up, position, 1 / radius, 3)
    elevation = dot(sun, up)
    aside[0], aside[1], aside[2] = 0.6e-9, 0, 0.8e-9
    cross(up, aside, axes)
    add_scaled(axes, sun, 1, 3)
    add_scaled(axes, up, -elevation, 3)
    set_scaled(axes, axes, 1 / max(sqrt(dot(axes, axes)), 1e-300), 3)
    cross(up, axes, axes + 3)
    for ring in range(<int>c.rings):
        cosine = 1 - depth * (ring + 0.5) / c.rings
        sine = sqrt(1 - cosine * cosine)
        reach = height * cosine - sqrt(1 - height * height * sine * sine)
        for patch in range(<int>c.patches):
            azimuth = 2 * pi * (patch + ring % 2 / 2.0) / c.patches
            local[0], local[1], local[2] = sine * cos(azimuth), sine * sin(azimuth), -cosine
            transposed_times(axes, local, ray)
            lit = height * elevation + reach * dot(ray, sun)
            if lit > 0 and dot(ray, normal) > 0:
                add_scaled(out, ray, lit * 2 * depth / (c.rings * c.patches), 3)
