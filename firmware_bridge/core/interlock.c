#include "interlock.h"

#include "frame.h"
#include "hal.h"

/* A bad sample adds this much to its channel's penalty, and a good one takes 1 off. So four bad samples in a row trip
 * (1 s, half the promised reaction), as does any sensor that is bad more often than one sample in 13.
 */
#define BAD_SAMPLE_PENALTY 12u
#define PENALTY_LIMIT (3u * BAD_SAMPLE_PENALTY)
/* Arming and new windows cannot wait for periodic samples, and take up to this many at once. */
#define PROMPT_SAMPLES 3u

static void forget_penalties(struct interlock *interlock)
{
    for (uint16_t i = 0; i < THERMISTOR_CHANNELS; i++) {
        interlock->penalties[i] = 0;
    }
}

void interlock_init(struct interlock *interlock)
{
    interlock->trip = TRIP_RESET;
    interlock->configured = false;
    interlock->lease_us = LONGEST_LEASE_MS * 1000uL;
    interlock->bad_channel = 0;
    forget_penalties(interlock);
    hal_set_interlock(false);
    interlock->sampled_us = hal_micros();
    hal_sample_thermistors(interlock->codes);
}

void interlock_open(struct interlock *interlock, enum trip cause)
{
    hal_set_interlock(false);
    if (interlock->trip == TRIP_NONE) {
        interlock->trip = cause;
    }
}

void interlock_watch(struct interlock *interlock)
{
    if (interlock->trip != TRIP_NONE) {
        hal_set_interlock(false); /* again and again, so that an upset pin does not stay closed */
    } else if (hal_micros() - interlock->lease_start_us >= interlock->lease_us) {
        interlock_open(interlock, TRIP_LEASE);
    } else if (hal_fault_line()) {
        interlock_open(interlock, TRIP_FAULT_LINE);
    }
}

static bool is_outside(const struct interlock *interlock, uint16_t channel)
{
    const uint16_t code = interlock->codes[channel];
    return code < interlock->low[channel] || code > interlock->high[channel];
}

static void trip_on_thermistor(struct interlock *interlock, uint16_t channel)
{
    if (interlock->trip == TRIP_NONE) {
        interlock->bad_channel = (uint16_t)(channel + 1u);
    }
    interlock_open(interlock, TRIP_THERMISTOR);
}

static void check_promptly(struct interlock *interlock)
{
    for (uint16_t sample = 1;; sample++) {
        uint16_t channel = 0;
        hal_sample_thermistors(interlock->codes);
        while (channel < THERMISTOR_CHANNELS && !is_outside(interlock, channel)) {
            channel++;
        }
        if (channel == THERMISTOR_CHANNELS) {
            return;
        }
        if (sample == PROMPT_SAMPLES) {
            trip_on_thermistor(interlock, channel);
            return;
        }
    }
}

void interlock_sample_if_due(struct interlock *interlock)
{
    if (hal_micros() - interlock->sampled_us < THERMISTOR_PERIOD_US) {
        return;
    }
    interlock->sampled_us = hal_micros();
    hal_sample_thermistors(interlock->codes);
    for (uint16_t i = 0; interlock->trip == TRIP_NONE && i < THERMISTOR_CHANNELS; i++) {
        uint16_t *const penalty = &interlock->penalties[i];
        if (is_outside(interlock, i)) {
            *penalty = (uint16_t)(*penalty + BAD_SAMPLE_PENALTY);
        } else if (*penalty > 0) {
            --*penalty;
        }
        if (*penalty > PENALTY_LIMIT) {
            trip_on_thermistor(interlock, i);
        }
    }
}

enum result interlock_configure(struct interlock *interlock, const octet *windows)
{
    for (uint16_t i = 0; i < THERMISTOR_CHANNELS; i++) {
        uint16_t high = get_u16(windows + 4u * i + 2u);
        if (get_u16(windows + 4u * i) > high || high >= ADC_FULL_SCALE) {
            return RESULT_MALFORMED;
        }
    }
    for (uint16_t i = 0; i < THERMISTOR_CHANNELS; i++) {
        interlock->low[i] = get_u16(windows + 4u * i);
        interlock->high[i] = get_u16(windows + 4u * i + 2u);
    }
    interlock->configured = true;
    check_promptly(interlock);
    return RESULT_OK;
}

enum result interlock_check_stamp(const struct interlock *interlock, uint32_t *stamp_us, bool arming)
{
    const uint32_t now_us = hal_micros();
    if (*stamp_us - now_us <= STAMP_MAX_LEAD_US) {
        *stamp_us = now_us; /* The host's clock runs a little fast. */
    } else if (now_us - *stamp_us > STAMP_MAX_AGE_US) {
        return RESULT_LATE;
    }
    return arming && !interlock->configured ? RESULT_UNCONFIGURED : RESULT_OK;
}

void interlock_lease(struct interlock *interlock, uint32_t stamp_us, bool arming, bool monitor_faulted)
{
    interlock->lease_start_us = stamp_us;
    if (arming) {
        interlock->trip = TRIP_NONE;
        interlock->sampled_us = hal_micros();
        forget_penalties(interlock);
        interlock_watch(interlock);
        check_promptly(interlock);
    }
    if (monitor_faulted) {
        interlock_open(interlock, TRIP_MONITOR);
    }
    /* The pin moves only after every check, so that a refusal cannot pulse it. */
    hal_set_interlock(interlock->trip == TRIP_NONE);
}
