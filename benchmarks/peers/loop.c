/* Example 3 across replicas, for the auto-vectoriser, with mpflow's own generator, normals and polynomials.
   c_loop.py supplies the coefficients, highest power first. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define COUNT(terms) (int)(sizeof terms / sizeof *terms)
#define HORNER(type, terms, x) ({ type total = terms[0]; \
    _Pragma("GCC unroll 8") for (int k = 1; k < COUNT(terms); k++) total = total * (x) + terms[k]; total; })
#define BITS(type, value) ({ __typeof__(value) from = (value); type to; memcpy(&to, &from, sizeof to); to; })

static const double sine_pi[] = {SIN_PI};
static const float log_1p[] = {LOG1P}, sine[] = {SIN}, cosine[] = {COS};

static inline uint64_t rotate(uint64_t word, int bits) { return word << bits | word >> (64 - bits); }

static inline double sin_pi(double x) {
    double shifted = x + 0x1.8p52, r = x - (shifted - 0x1.8p52);
    return BITS(double, BITS(uint64_t, r) ^ BITS(uint64_t, shifted) << 63) * HORNER(double, sine_pi, r * r);
}

/* `seeds` holds four words for each replica, and `replicas` is a multiple of LANES. */
void langevin(const uint64_t *seeds, long replicas, double h, long burn_in, long steps, double *values) {
    const double decay = exp(-h), spread = sqrt(1 - decay * decay), half = h / 2;
    for (long first = 0; first < replicas; first += LANES) {
        _Alignas(64) uint64_t s[4][LANES];
        _Alignas(64) int32_t radial[LANES], angular[LANES];
        _Alignas(64) float g1[LANES], g2[LANES];
        _Alignas(64) double q1[LANES] = {0}, q2[LANES] = {0}, p1[LANES] = {0}, p2[LANES] = {0};
        _Alignas(64) double f1[LANES] = {0}, f2[LANES] = {0}, observed[LANES] = {0}, weight[LANES] = {0};
        for (int i = 0; i < 4 * LANES; i++) s[i / LANES][i % LANES] = seeds[4 * first + i];

        for (long step = 0; step < burn_in + steps; step++) {
            if (step == burn_in)
                for (int i = 0; i < LANES; i++) observed[i] = weight[i] = 0;
            for (int i = 0; i < LANES; i++) {
                uint64_t a = s[0][i], b = s[1][i], c = s[2][i] ^ a, d = s[3][i] ^ b;
                uint64_t word = rotate(a + s[3][i], 23) + a;
                s[0][i] = a ^ d, s[1][i] = b ^ c, s[2][i] = c ^ b << 17, s[3][i] = rotate(d, 45);
                radial[i] = word >> 33, angular[i] = word;
            }
            for (int i = 0; i < LANES; i++) {
                int32_t offset = BITS(int32_t, radial[i] + 0.5f) - (0x3F3504F3 + (31 << 23));
                float x = BITS(float, (offset & 0x7FFFFF) + 0x3F3504F3) - 1;
                float log_u = (offset >> 23) * (float)M_LN2 + (x + x * x * HORNER(float, log_1p, x));
                float radius = BITS(float, BITS(uint32_t, sqrtf(fabsf(2 * log_u))) ^ (uint32_t)angular[i] << 31);
                float angle = (angular[i] | 1) * (float)(M_PI_2 * 0x1p-31), square = angle * angle;
                g1[i] = radius * (angle + angle * square * HORNER(float, sine, square));
                g2[i] = radius + radius * (square * HORNER(float, cosine, square));
            }
            for (int i = 0; i < LANES; i++) {
                observed[i] += p1[i] + p2[i], weight[i] += g1[i];
                double kicked1 = p1[i] + half * f1[i], heated1 = decay * kicked1 + spread * g1[i];
                double kicked2 = p2[i] + half * f2[i], heated2 = decay * kicked2 + spread * g2[i];
                q1[i] += half * (kicked1 + heated1), q2[i] += half * (kicked2 + heated2);
                f1[i] = 4 * sin_pi(M_2_PI * q1[i]), f2[i] = sin_pi(M_1_PI * q2[i]);
                p1[i] = heated1 + half * f1[i], p2[i] = heated2 + half * f2[i];
            }
        }
        for (int i = 0; i < LANES; i++) values[first + i] = observed[i] / steps * weight[i] * sqrt(half);
    }
}
