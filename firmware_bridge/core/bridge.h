/* The firmware as a port sees it: call bridge_init once, then bridge_poll for ever. */
#ifndef BRIDGE_H
#define BRIDGE_H

#include "background.h"
#include "frame.h"
#include "monitors.h"

struct bridge {
    struct background background;
    struct monitors monitors;
    struct frame_reader reader;
    uint16_t boot_count;
    bool in_session;
    uint32_t sequence;
    /* The answer to `sequence`, kept for a retry. It comes last so that the address sanitiser guards its end. */
    uint16_t reply_length;
    octet reply[REPLY_HEADER + MAX_REPLY_BODY + CRC_SIZE];
};

/* Assumes nothing about the memory: TI's start-up code does not zero it. */
void bridge_init(struct bridge *bridge, uint16_t boot_count);
/* Runs the checks and takes one octet from the host, answering a request that it completes. False if none waited. */
bool bridge_poll(struct bridge *bridge);

#endif
