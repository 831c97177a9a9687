#include "bridge.h"

#include "chain.h"
#include "hal.h"

#define SERIAL_OCTET_US 87u
#define STAMP_SIZE 4u
#define LEASE_SIZE 2u

struct request {
    octet operation;
    uint32_t sequence;
    const octet *body;
    uint16_t length;
};

void bridge_init(struct bridge *bridge, uint16_t boot_count)
{
    background_init(&bridge->background);
    monitors_init(&bridge->monitors);
    frame_reader_init(&bridge->reader);
    bridge->boot_count = boot_count;
    bridge->in_session = false;
}

static void send_octet(void *background, octet value)
{
    background_run(background);
    while (!hal_serial_write(value)) {
        hal_pause(SERIAL_OCTET_US);
        background_run(background);
    }
}

static void put_header(const struct bridge *bridge, octet *reply, const struct request *request, enum result result)
{
    reply[0] = request->operation | REPLY_FLAG;
    put_u32(reply + 1, request->sequence);
    put_u16(reply + 5, bridge->boot_count);
    reply[7] = (octet)result;
    put_u32(reply + 8, hal_micros());
}

/* Answers without touching the reply that is kept for a retry. */
static void turn_away(struct bridge *bridge, const struct request *request, enum result result)
{
    octet reply[REPLY_HEADER + CRC_SIZE];
    put_header(bridge, reply, request, result);
    frame_send(reply, REPLY_HEADER, send_octet, &bridge->background);
}

static void append(struct bridge *bridge, octet value)
{
    bridge->reply[bridge->reply_length++] = value;
}

static enum result append_status(struct bridge *bridge)
{
    const struct interlock *interlock = &bridge->background.interlock;
    append(bridge, (octet)interlock->trip);
    append(bridge, hal_fault_line());
    for (uint16_t i = 0; i < THERMISTOR_CHANNELS; i++) {
        append(bridge, interlock->codes[i] & 0xFFu);
        append(bridge, interlock->codes[i] >> 8);
    }
    return RESULT_OK;
}

/* A host of another version learns ours, and gets no session. */
static enum result greet(struct bridge *bridge, const struct request *request)
{
    interlock_open(&bridge->background.interlock, TRIP_HOST);
    bridge->background.interlock.configured = false;
    bridge->background.interlock.lease_us = LONGEST_LEASE_MS * 1000uL;
    bridge->monitors.count = 0;
    bridge->in_session = request->length == 1 && request->body[0] == PROTOCOL_VERSION;
    append(bridge, PROTOCOL_VERSION);
    append(bridge, FIRMWARE_MAJOR);
    append(bridge, FIRMWARE_MINOR);
    append(bridge, FIRMWARE_PATCH);
    return RESULT_OK;
}

/* An upper monitor may not reach the FAULT line, so no lease is given until each has said that it has no fault. */
static enum result lease(struct bridge *bridge, uint32_t stamp_us, bool arming)
{
    struct interlock *interlock = &bridge->background.interlock;
    const enum result result = interlock_check_stamp(interlock, &stamp_us, arming);
    if (result != RESULT_OK) {
        return result;
    }
    const bool live = arming || interlock->trip == TRIP_NONE;
    const uint16_t faulted = live ? monitors_find_fault(&bridge->monitors, &bridge->background) : 0;
    if (faulted == MONITORS_UNCHECKED) {
        return RESULT_UNCHECKED;
    }
    interlock_lease(interlock, stamp_us, arming, faulted != 0);
    return append_status(bridge);
}

static bool is_well_formed(const struct request *request)
{
    switch (request->operation) {
    case OP_HELLO:
        return true;
    case OP_STATUS:
    case OP_OPEN:
    case OP_INSPECT:
        return request->length == 0;
    case OP_WATCH:
        return request->length == LEASE_SIZE + MONITORS_SETUP_SIZE && get_u16(request->body) >= SHORTEST_LEASE_MS &&
               get_u16(request->body) <= LONGEST_LEASE_MS && request->body[LEASE_SIZE] <= MAX_MONITORS;
    case OP_CONFIGURE:
        return request->length == WINDOWS_SIZE;
    case OP_ARM:
    case OP_RENEW:
        return request->length == STAMP_SIZE;
    case OP_ENABLE:
        return request->length == 1 && request->body[0] <= 1;
    case OP_TRANSACT:
        return chain_batch_is_valid(request->body, request->length);
    default:
        return false;
    }
}

static enum result execute(struct bridge *bridge, const struct request *request)
{
    struct interlock *interlock = &bridge->background.interlock;
    switch (request->operation) {
    case OP_HELLO:
        return greet(bridge, request);
    case OP_STATUS:
        hal_sample_thermistors(interlock->codes);
        return append_status(bridge);
    case OP_CONFIGURE:
        return interlock_configure(interlock, request->body);
    case OP_ARM:
    case OP_RENEW:
        return lease(bridge, get_u32(request->body), request->operation == OP_ARM);
    case OP_WATCH:
        interlock->lease_us = (uint32_t)get_u16(request->body) * 1000u;
        monitors_set_up(&bridge->monitors, request->body + LEASE_SIZE);
        return RESULT_OK;
    case OP_INSPECT:
        append(bridge, monitors_find_fault(&bridge->monitors, &bridge->background));
        append(bridge, interlock->bad_channel);
        return RESULT_OK;
    case OP_ENABLE:
        hal_set_enable(request->body[0] == 1);
        return RESULT_OK;
    case OP_TRANSACT: {
        octet *exchanges = bridge->reply + REPLY_HEADER;
        uint16_t used = chain_run_batch(&bridge->background, request->body, request->length, exchanges);
        bridge->reply_length = (uint16_t)(REPLY_HEADER + used);
        monitors_note_host_traffic(&bridge->monitors);
        return RESULT_OK;
    }
    case OP_OPEN:
    default:
        interlock_open(interlock, TRIP_HOST);
        return append_status(bridge);
    }
}

static void answer(struct bridge *bridge, const struct request *request)
{
    const bool greeting = request->operation == OP_HELLO;
    if (!greeting && !bridge->in_session) {
        turn_away(bridge, request, RESULT_NO_SESSION);
    } else if (!greeting && request->sequence - bridge->sequence > SEQUENCE_WINDOW) {
        turn_away(bridge, request, RESULT_OUT_OF_ORDER);
    } else {
        if (greeting || request->sequence != bridge->sequence) {
            bridge->sequence = request->sequence;
            bridge->reply_length = REPLY_HEADER;
            enum result result = is_well_formed(request) ? execute(bridge, request) : RESULT_MALFORMED;
            put_header(bridge, bridge->reply, request, result);
        }
        frame_send(bridge->reply, bridge->reply_length, send_octet, &bridge->background);
    }
}

bool bridge_poll(struct bridge *bridge)
{
    octet value;
    background_run(&bridge->background);
    monitors_end_abandoned_bleed(&bridge->monitors, &bridge->background);
    if (!background_take(&bridge->background, &value)) {
        return false;
    }
    const enum frame_event event = frame_feed(&bridge->reader, value);
    const octet *message = bridge->reader.message;
    struct request request = {OP_NONE, 0, message + REQUEST_HEADER, 0};
    if (event == FRAME_DAMAGED) {
        turn_away(bridge, &request, RESULT_CORRUPT);
    } else if (event == FRAME_COMPLETE && !(message[0] & REPLY_FLAG)) { /* answering an echo would never end */
        request.operation = message[0];
        request.sequence = get_u32(message + 1);
        request.length = (uint16_t)(bridge->reader.length - REQUEST_HEADER);
        answer(bridge, &request);
    }
    return true;
}
