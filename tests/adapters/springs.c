/* An FMI 3 model for co-simulation, with n springs. n is a structural parameter.

     energy = sum over i < n of (x[i] - i - 1)^2 */
#include <stdint.h>
#include <stdlib.h>

enum { TIME, N, X, ENERGY };
enum { OK, ERROR = 3 };
typedef struct { uint64_t n; double x[8]; int configuring; } Springs;

void *fmi3InstantiateCoSimulation() {
    Springs *s = calloc(1, sizeof(Springs));
    s->n = 2;
    return s;
}

void fmi3FreeInstance(Springs *s) { free(s); }
int fmi3EnterConfigurationMode(Springs *s) { s->configuring = 1; return OK; }
int fmi3ExitConfigurationMode(Springs *s) { s->configuring = 0; return OK; }

int fmi3SetUInt64(Springs *s, uint32_t *r, size_t count, uint64_t *n, size_t values) {
    s->n = *n;
    return s->configuring ? OK : ERROR;
}

int fmi3SetFloat64(Springs *s, uint32_t *r, size_t count, double *x, size_t values) {
    if (values != s->n) return ERROR;
    while (values--) s->x[values] = x[values];
    return OK;
}

int fmi3GetFloat64(Springs *s, uint32_t *r, size_t count, double *energy, size_t values) {
    *energy = 0;
    for (int i = 0; i < s->n; i++) *energy += (s->x[i] - i - 1) * (s->x[i] - i - 1);
    return OK;
}

int fmi3GetDirectionalDerivative(Springs *s, uint32_t *of, size_t m, uint32_t *by, size_t n,
        double *seed, size_t seeds, double *slope, size_t slopes) {
    *slope = 0;
    for (int i = 0; i < s->n; i++) *slope += 2 * (s->x[i] - i - 1) * seed[i];
    return seeds == s->n ? OK : ERROR;
}

int fmi3EnterInitializationMode() { return OK; }
int fmi3ExitInitializationMode() { return OK; }
int fmi3DoStep() { return OK; }
int fmi3Terminate() { return OK; }
