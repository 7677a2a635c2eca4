/* What the DFT grid needs between its points and the atoms: Becke's cells, and the Coulomb potential of a fit. Lanes
 * hold points, as in values.h. It is a part of kernel.c. */

#define EMPTY_CELL 1e-10 /* of the sum of the cells before it */
#define POINT_REACH 3.3  /* in widths; beyond that a Gaussian is a point multipole */

INLINE vec offset_of(const double *points, int n_points, int axis, int start, const double *center) {
    return *(const loose *)(points + (size_t)axis * n_points + start) - center[axis];
}

/* cells[atom][point]. The atoms come nearest first, so that most products are seen to vanish after a few factors.
 * `adjustments` of the sizes and `inverse_distances` are [atom][atom]. */
int lowgw_cells(const double *points, int n_points, const double *atoms, int n_atoms, const double *adjustments,
                const double *inverse_distances, double *cells) {
    vec *distance = vectors(n_atoms);
    if (!distance) return 0;
    for (int start = 0; start < n_points; start += LANES) {
        for (int a = 0; a < n_atoms; a++) {
            vec r2 = splat(0);
            for (int x = 0; x < 3; x++) {
                vec d = offset_of(points, n_points, x, start, atoms + 3 * a);
                r2 += d * d;
            }
            distance[a] = vsqrt(r2);
        }
        vec sum = splat(0);
        for (size_t a = 0; a < (size_t)n_atoms; a++) {
            vec cell = splat(2); /* the atom itself gives a factor of 1/2 */
            for (size_t b = 0; b < (size_t)n_atoms; b++) {
                vec mu = (distance[a] - distance[b]) * inverse_distances[a * n_atoms + b];
                mu += adjustments[a * n_atoms + b] * (1 - mu * mu);
                for (int k = 0; k < 3; k++) mu *= 1.5 - 0.5 * mu * mu;
                cell *= 0.5 - 0.5 * mu;
                if (b % 4 == 3 && !any_below(EMPTY_CELL * sum - cell, 0)) cell = splat(0), b = n_atoms;
            }
            sum += *(loose *)(cells + a * n_points + start) = cell;
        }
    }
    free(distance);
    return 1;
}

/* One primitive c S_lm exp(-a r^2) of a chain. Its potential is `factor` S_lm F_l(a r^2), or from afar `moment` S_lm /
 * r^(2l+1). `own` and `tail` are Cartesian components as in a Link, but the lanes of a sum over points. */
typedef struct { vec own[MAX_CART], tail[MAX_CART]; double root, near, factor, moment; int first; } Source;
/* Vectors of points as one centre sees them. */
typedef struct { vec d[3], r2, inverse; } Sight;

INLINE void exchange_with_chain(int l, Source *chain, int length, const Sight *sights, int count, double *values,
                                int to_points) {
    const int size = CARTESIAN(l);
    for (const Sight *at = sights; at < sights + count; at++, values += LANES) {
        vec powers[MAX_CART] = {to_points ? splat(1) : *(loose *)values}, g[MAX_L + 1], sum = splat(0);
        for (int k = 1; k <= l; k++) { /* in place: x times all of the degree below, then y and z times its last */
            const int before = k * (k + 1) / 2;
            powers[before + k] = at->d[2] * powers[before - 1];
            for (int v = 0; v < k; v++) powers[before + v] = at->d[1] * powers[before - k + v];
            for (int c = 0; c < before; c++) powers[c] *= at->d[0];
        }
        for (Source *source = chain; source < chain + length; source++) {
            const int is_far = !any_below(at->r2, source->near);
            vec radial = at->inverse, *components = is_far ? source->tail : source->own, part = splat(0);
            if (is_far) for (int k = 0; k < l; k++) radial *= at->inverse * at->inverse;
            else boys(l, source->root * at->r2 * at->inverse, splat(INFINITY), 0, g), radial = g[l];
            for (int c = 0; c < size; c++)
                if (to_points) part += components[c] * powers[c];
                else components[c] += radial * powers[c];
            sum += part * radial;
            if (is_far) break;
        }
        if (to_points) *(loose *)values += sum;
    }
}

static void vector_to_chain(int l, const double *vector, Source *chain, int length) {
    for (Source *source = chain + length; source-- > chain;) {
        double components[MAX_CART] = {0};
        for (int m = 0; m <= 2 * l; m++)
            for (const Entry *term = harmonic[l][m].terms; term < harmonic[l][m].terms + harmonic[l][m].count; term++)
                components[term->index - UP_TO(l - 1)] += term->value * vector[source->first + m];
        for (int c = 0; c < CARTESIAN(l); c++) {
            source->own[c] = splat(source->factor * components[c]);
            source->tail[c] = source->moment * components[c] + (source + 1 < chain + length ? source[1].tail[c] : splat(0));
        }
    }
}

static void chain_to_vector(int l, const Source *chain, int length, double *vector) {
    double tail[MAX_CART] = {0}, components[MAX_CART];
    for (const Source *source = chain; source < chain + length; source++) {
        for (int c = 0; c < CARTESIAN(l); c++) {
            tail[c] += vsum(source->tail[c]);
            components[c] = source->factor * vsum(source->own[c]) + source->moment * tail[c];
        }
        for (int m = 0; m <= 2 * l; m++)
            for (const Entry *term = harmonic[l][m].terms; term < harmonic[l][m].terms + harmonic[l][m].count; term++)
                vector[source->first + m] += term->value * components[term->index - UP_TO(l - 1)];
    }
}

static void set_source(Source *source, const Basis *aux, const Shell *shell) {
    const double exponent = aux->data[shell->exponents], widths = POINT_REACH + 0.2 * shell->l;
    source->root = sqrt(exponent), source->near = widths * widths / exponent, source->first = shell->first;
    source->factor = 2 * M_PI / exponent * aux->data[shell->coefficients];
    source->moment = source->factor / (M_2_SQRTPI * source->root);
    for (int k = 0; k < shell->l; k++) source->moment *= (k + 0.5) / exponent;
    for (int c = 0; c < CARTESIAN(shell->l); c++) source->own[c] = source->tail[c] = splat(0);
}

/* vector[c] += sum_p (p|c) values[p] for point charges, or with to_points, values[p] += sum_c (p|c) vector[c].
 * The shells have one primitive each. Chain k has the `shells` from starts[k] on, and at most `longest`. */
int lowgw_contract_points(const double *points, int n_points, const Basis *aux, const int32_t *shells,
                          const int32_t *starts, int n_chains, int longest, double *values, double *vector, int to_points) {
    const int count = n_points / LANES;
    Sight *sights = (Sight *)vectors(count * (sizeof(Sight) / sizeof(vec)));
    Source *chain = (Source *)vectors(longest * (sizeof(Source) / sizeof(vec)));
    const int ok = sights && chain;
    const double *last = NULL;
    for (int k = 0; ok && k < n_chains; k++) {
        const int32_t *own = shells + starts[k];
        const int l = aux->shells[*own].l, length = starts[k + 1] - starts[k];
        const double *center = aux->centers + 3 * *own;
        if (!last || memcmp(last, center, 3 * sizeof *center))
            for (Sight *at = sights; at < sights + count; at++) {
                vec r2 = splat(1e-30); /* a point may lie on the centre */
                for (int x = 0; x < 3; x++) {
                    at->d[x] = offset_of(points, n_points, x, (at - sights) * LANES, center);
                    r2 += at->d[x] * at->d[x];
                }
                at->r2 = r2, at->inverse = vrsqrt(r2);
            }
        last = center;
        for (int s = 0; s < length; s++) set_source(chain + s, aux, aux->shells + own[s]);
        if (to_points) vector_to_chain(l, vector, chain, length);
        switch (l) {
#define CHAIN(l) exchange_with_chain(l, chain, length, sights, count, values, to_points); break;
            case 0: CHAIN(0) case 1: CHAIN(1) case 2: CHAIN(2) default: CHAIN(l)
        }
        if (!to_points) chain_to_vector(l, chain, length, vector);
    }
    free(sights), free(chain);
    return ok;
}
