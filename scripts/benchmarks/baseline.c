/* The peer of the AMS benchmarks: generalised AMS on the three-hole potential with xi = x, in
 * scalar double-precision C with hand-derived forces, one run for each OpenMP thread.
 *
 *   cc -O3 -march=native -fopenmp baseline.c -lm && ./a.out BETA DT REPLICAS KILL RUNS SEED
 */
#include <math.h>
#include <omp.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

typedef struct {
    double (*maxima)[2]; /* The states at which the path went further right than ever before. */
    int length, room;
} Replica;

typedef struct {
    double dt, noise;
    uint64_t s0, s1; /* xoroshiro128+ */
    long steps;
} Run;

static inline uint64_t rotate(uint64_t word, int bits) { return word << bits | word >> (64 - bits); }

static inline double uniform(Run *run) {
    uint64_t sum = run->s0 + run->s1, mixed = run->s0 ^ run->s1;
    run->s0 = rotate(run->s0, 24) ^ mixed ^ mixed << 16;
    run->s1 = rotate(mixed, 37);
    return (sum >> 11) * 0x1p-53;
}

/* Follows a path from (x, y) into A or B. Returns its maximum of x, or infinity in B. */
static double follow(Run *run, Replica *replica, double x, double y) {
    double highest = -INFINITY;
    replica->length = 0;
    for (;; run->steps++) {
        if (x > highest) {
            if (replica->length == replica->room) {
                replica->room = 2 * replica->room + 16;
                replica->maxima = realloc(replica->maxima, replica->room * sizeof *replica->maxima);
            }
            replica->maxima[replica->length][0] = highest = x;
            replica->maxima[replica->length++][1] = y;
        }
        double left = x + 1, right = x - 1, low = y - 1.0 / 3, high = y - 5.0 / 3;
        double to_a = left * left + y * y, to_b = right * right + y * y;
        if (to_a <= 0.05 * 0.05) return highest;
        if (to_b <= 0.05 * 0.05) return INFINITY;

        double g, h, square;
        do {
            g = 2 * uniform(run) - 1, h = 2 * uniform(run) - 1;
            square = g * g + h * h;
        } while (!(square > 0 && square < 1));
        double kick = run->noise * sqrt(-2 * log(square) / square);

        double hill = 6 * exp(-x * x - low * low), hole = 6 * exp(-x * x - high * high);
        double well_a = 10 * exp(-to_a), well_b = 10 * exp(-to_b);
        double fx = x * (hill - hole - 0.8 * x * x) - left * well_a - right * well_b;
        double fy = low * (hill - 0.8 * low * low) - high * hole - y * (well_a + well_b);
        x += run->dt * fx + kick * g;
        y += run->dt * fy + kick * h;
    }
}

/* Restores a binary min-heap of replica numbers below `at`. */
static void sink(int *heap, int size, int at, const double *level) {
    int moving = heap[at];
    for (int child; (child = 2 * at + 1) < size; at = child) {
        child += child + 1 < size && level[heap[child + 1]] < level[heap[child]];
        if (level[heap[child]] >= level[moving]) break;
        heap[at] = heap[child];
    }
    heap[at] = moving;
}

static void rise(int *heap, int at, const double *level) {
    int moving = heap[at];
    for (; at && level[heap[(at - 1) / 2]] > level[moving]; at = (at - 1) / 2)
        heap[at] = heap[(at - 1) / 2];
    heap[at] = moving;
}

static double estimate(Run *run, int size, int kill) {
    Replica *replicas = calloc(size, sizeof *replicas);
    double *level = malloc(size * sizeof *level), probability = 1;
    int *heap = malloc(size * sizeof *heap);
    for (int i = 0; i < size; i++) {
        level[i] = follow(run, replicas + i, -0.9, 0);
        heap[i] = i;
        rise(heap, i, level);
    }
    while (probability > 0) {
        /* The killed move to the end of the array, which leaves the survivors in the heap. */
        int survivors = size;
        double z = -INFINITY;
        while (survivors && (size - survivors < kill || level[heap[0]] <= z)) {
            int lowest = heap[0];
            z = level[lowest];
            if (z >= 0.95) goto done; /* B begins at x = 0.95. */
            heap[0] = heap[--survivors];
            heap[survivors] = lowest;
            if (survivors) sink(heap, survivors, 0, level);
        }
        probability *= (double)survivors / size;
        for (int i = survivors; survivors && i < size; i++) {
            double(*state)[2] = replicas[heap[(int)(uniform(run) * survivors)]].maxima;
            while ((*state)[0] <= z) state++;
            level[heap[i]] = follow(run, replicas + heap[i], (*state)[0], (*state)[1]);
        }
        for (int i = survivors; i < size; i++) rise(heap, i, level);
    }
done:;
    int hits = 0;
    for (int i = 0; i < size; i++) {
        hits += level[i] == INFINITY;
        free(replicas[i].maxima);
    }
    free(replicas), free(level), free(heap);
    return probability * hits / size;
}

int main(int count, char **words) {
    if (count != 7) {
        fputs("arguments: BETA DT REPLICAS KILL RUNS SEED\n", stderr);
        return 2;
    }
    double beta = atof(words[1]), dt = atof(words[2]), began = omp_get_wtime();
    int runs = atoi(words[5]);
    double *values = malloc(runs * sizeof *values);
    long steps = 0;
#pragma omp parallel for schedule(dynamic) reduction(+ : steps)
    for (int i = 0; i < runs; i++) {
        Run run = {dt, sqrt(2 * dt / beta), 0x9E3779B97F4A7C15u * (i + 1), 2 * atol(words[6]) + 1, 0};
        for (int warm_up = 0; warm_up < 32; warm_up++) uniform(&run);
        values[i] = estimate(&run, atoi(words[3]), atoi(words[4]));
        steps += run.steps;
    }
    printf("{\"steps\": %ld, \"seconds\": %.4f, \"per_run\": [", steps, omp_get_wtime() - began);
    for (int i = 0; i < runs; i++) printf("%s%.9e", i ? ", " : "", values[i]);
    puts("]}");
}
