/* All that the firmware says to the monitors by itself. None of it can keep a dead host's bleed going. */
#ifndef MONITORS_H
#define MONITORS_H

#include "background.h"

#define MONITORS_SETUP_SIZE 5u
/* From monitors_find_fault, if a monitor gave no clear answer. */
#define MONITORS_UNCHECKED 0xFFu

struct monitors {
    uint16_t count;
    uint32_t first_byte_us;
    uint32_t gap_us;
    bool bleed_may_be_on;
    uint32_t host_traffic_us;
};

void monitors_init(struct monitors *monitors);
/* Takes MONITORS_SETUP_SIZE octets: the count, then the two time-outs in ticks. */
void monitors_set_up(struct monitors *monitors, const octet *setup);
/* Reads each chained monitor's Fault Status. Returns the number of one that has a fault, 0, or MONITORS_UNCHECKED. */
uint16_t monitors_find_fault(const struct monitors *monitors, struct background *background);
void monitors_note_host_traffic(struct monitors *monitors);
/* Switches a stand-alone chip's bleed off, once, after the host has gone. Its own watchdog may not run. */
void monitors_end_abandoned_bleed(struct monitors *monitors, struct background *background);

#endif
