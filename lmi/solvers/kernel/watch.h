/* The time limit, and Ctrl-C. */
#ifndef LMI_WATCH_H
#define LMI_WATCH_H

#include <stdbool.h>
#include <time.h>

/* Seconds. Asking for a signal takes the interpreter's lock, which a short solve should not wait for. */
static const double BETWEEN_SIGNALS = 0.02;

typedef struct {
    double end, asked;
    bool (*interrupted)(void);
} Watch;

static double now(void) {
    struct timespec time = {0, 0};
    (void)timespec_get(&time, TIME_UTC);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

static bool must_stop(Watch *watch) {
    double time = now();
    if (time - watch->asked > BETWEEN_SIGNALS) {
        watch->asked = time;
        watch->end = watch->interrupted() ? 0 : watch->end;
    }
    return time > watch->end;
}

#endif
