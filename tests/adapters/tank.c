/* An FMI 2 model for co-simulation and model exchange. As in many exported FMUs, its outputs are
   stale until a step is taken.

     cost  = (u[1] - target)^2 + (u[2] - 2)^2
     total = u[1] + u[2]
     d(level)/dt = u[1] - leak * level

   With SAMPLED defined, total also adds half of its value at the step before: a discrete state.
   With COUNTING, it also adds the number of instances before this one, which is kept in a file.

   A step fails where u[1] > 8, and is discarded for ever where u[2] > 8. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "fmi2TypesPlatform.h"
#include "fmi2FunctionTypes.h"

enum { U1, U2, TARGET, LEAK, COST, TOTAL, LEVEL, RATE, COUNT };
typedef struct { double v[COUNT]; fmi2CallbackLogger log; int exchange; double held; } Tank;
#define V (((Tank *)c)->v)

static void update(fmi2Component c) {
    V[COST] = pow(V[U1] - V[TARGET], 2) + pow(V[U2] - 2, 2);
    V[TOTAL] = V[U1] + V[U2] + ((Tank *)c)->held;
    V[RATE] = V[U1] - V[LEAK] * V[LEVEL];
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String place,
                              const fmi2CallbackFunctions *calls, fmi2Boolean shown, fmi2Boolean on) {
    Tank *c = calloc(1, sizeof(Tank));
    c->log = calls->logger;
    c->exchange = type == fmi2ModelExchange;
    V[U1] = V[U2] = 0.5, V[TARGET] = 3, V[LEAK] = 1;
#ifdef COUNTING
    char path[4096];
    snprintf(path, sizeof path, "%s.count", place + strlen("file://"));
    FILE *file = fopen(path, "a");
    c->held = ftell(file);
    fputc('+', file);
    fclose(file);
#endif
    return c;
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean final) {
    if (V[U1] > 8) {
        ((Tank *)c)->log(NULL, "tank", fmi2Error, "error", "the tank overflows");
        return fmi2Error;
    }
    if (V[U2] > 8) return fmi2Discard;
    double steady = V[U1] / V[LEAK];
    V[LEVEL] = steady + (V[LEVEL] - steady) * exp(-V[LEAK] * step);
#ifdef SAMPLED
    ((Tank *)c)->held = V[TOTAL] / 2;
#endif
    update(c);
    return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference r[], size_t n, fmi2Real x[]) {
    if (((Tank *)c)->exchange) update(c);
    while (n--) x[n] = V[r[n]];
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference r[], size_t n, const fmi2Real x[]) {
    while (n--) V[r[n]] = x[n];
    return fmi2OK;
}

fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference of[], size_t m,
        const fmi2ValueReference by[], size_t n, const fmi2Real seed[], fmi2Real slope[]) {
    for (size_t i = 0; i < m; i++) {
        slope[i] = 0;
        for (size_t j = 0; j < n; j++) {
            if (of[i] == COST) slope[i] += 2 * seed[j] * (V[by[j]] - (by[j] == U1 ? V[TARGET] : 2));
            if (of[i] == TOTAL) slope[i] += seed[j];
        }
    }
    return fmi2OK;
}

int fmi2GetDerivatives(fmi2Component c, fmi2Real *x) { update(c); *x = V[RATE]; return fmi2OK; }
int fmi2GetContinuousStates(fmi2Component c, fmi2Real *x) { *x = V[LEVEL]; return fmi2OK; }
int fmi2SetContinuousStates(fmi2Component c, fmi2Real *x) { V[LEVEL] = *x; return fmi2OK; }
int fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real *x) { *x = 1; return fmi2OK; }
int fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *e) { *e = (fmi2EventInfo){0}; return fmi2OK; }
int fmi2CompletedIntegratorStep(fmi2Component c, int final, int *event, int *stop) { return *event = *stop = 0; }
int fmi2GetBooleanStatus(fmi2Component c, int kind, int *is) { return *is = 0; }
void fmi2FreeInstance(fmi2Component c) { free(c); }

/* The standard wants every function exported. */
#define DONE(name) int fmi2##name() { return fmi2OK; }
#define LACK(name) int fmi2##name() { return fmi2Error; }
DONE(SetupExperiment) DONE(SetTime) DONE(EnterInitializationMode) DONE(ExitInitializationMode)
DONE(EnterContinuousTimeMode) DONE(EnterEventMode) DONE(GetEventIndicators) DONE(Terminate)
LACK(GetTypesPlatform) LACK(GetVersion) LACK(SetDebugLogging) LACK(Reset) LACK(CancelStep)
LACK(GetInteger) LACK(GetBoolean) LACK(GetString) LACK(SetInteger) LACK(SetBoolean) LACK(SetString)
LACK(GetFMUstate) LACK(SetFMUstate) LACK(FreeFMUstate) LACK(SerializedFMUstateSize)
LACK(SerializeFMUstate) LACK(DeSerializeFMUstate) LACK(SetRealInputDerivatives)
LACK(GetRealOutputDerivatives) LACK(GetStatus) LACK(GetRealStatus) LACK(GetIntegerStatus)
LACK(GetStringStatus)
