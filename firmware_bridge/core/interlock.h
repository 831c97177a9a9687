/* The supply's interlock: closed only on a live lease, with no monitor at fault and every thermistor in range. */
#ifndef INTERLOCK_H
#define INTERLOCK_H

#include "protocol.h"

#define WINDOWS_SIZE (4u * THERMISTOR_CHANNELS)

struct interlock {
    enum trip trip;
    bool configured;
    uint32_t lease_us;
    uint32_t lease_start_us;
    uint32_t sampled_us;
    /* The channel, from 1, that last caused a thermistor trip. */
    uint16_t bad_channel;
    uint16_t penalties[THERMISTOR_CHANNELS];
    uint16_t codes[THERMISTOR_CHANNELS];
    uint16_t low[THERMISTOR_CHANNELS];
    uint16_t high[THERMISTOR_CHANNELS];
};

void interlock_init(struct interlock *interlock);
/* Keeps the first cause. */
void interlock_open(struct interlock *interlock, enum trip cause);
/* Checks the lease and the FAULT line. Quick enough to run between two SPI bytes. */
void interlock_watch(struct interlock *interlock);
/* Takes the periodic sample, and trips on a channel that has been out of its window too often. */
void interlock_sample_if_due(struct interlock *interlock);
/* Takes WINDOWS_SIZE octets. Changes nothing unless every window is possible. */
enum result interlock_configure(struct interlock *interlock, const octet *windows);
/* Whether a lease may start at this stamp. One that is slightly ahead is moved back to the present. */
enum result interlock_check_stamp(const struct interlock *interlock, uint32_t *stamp_us, bool arming);
/* Starts the lease at `stamp_us`, when the host asked for it. Only arming closes an open interlock. */
void interlock_lease(struct interlock *interlock, uint32_t stamp_us, bool arming, bool monitor_faulted);

#endif
