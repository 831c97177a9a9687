/* The wire format of docs/bridge-protocol.md. Its twin in Python is protocol.py. */
#ifndef PROTOCOL_H
#define PROTOCOL_H

#include <stdbool.h>
#include <stdint.h>

/* The C28x has no 8-bit type. Every target keeps one octet in 16 bits, so that tests on a PC see a missing mask. */
typedef uint16_t octet;

#define PROTOCOL_VERSION 1u
#define FIRMWARE_MAJOR 1u
#define FIRMWARE_MINOR 1u
#define FIRMWARE_PATCH 0u

#define REQUEST_HEADER 5u
#define REPLY_HEADER 12u
#define CRC_SIZE 4u
#define MAX_REQUEST_BODY 160u
#define MAX_REPLY_BODY 384u
#define REPLY_FLAG 0x80u
#define SEQUENCE_WINDOW 0xFFFFuL

#define TRANSACTION_HEADER 8u
#define EXCHANGE_HEADER 2u
#define HANDSHAKE_FLAG 0x80u
#define GATE_FLAG 0x40u
#define MAX_SEND 8u
#define MAX_PENDING 64u
#define TICK_US 10u

#define THERMISTOR_CHANNELS 12u
#define ADC_FULL_SCALE 4096u
#define THERMISTOR_PERIOD_US 250000uL
#define MAX_MONITORS 14u
#define SHORTEST_LEASE_MS 1000u
#define LONGEST_LEASE_MS 3000u
#define STAMP_MAX_AGE_US 600000uL
#define STAMP_MAX_LEAD_US 100000uL

enum operation {
    OP_NONE,
    OP_HELLO,
    OP_STATUS,
    OP_CONFIGURE,
    OP_ARM,
    OP_RENEW,
    OP_OPEN,
    OP_ENABLE,
    OP_TRANSACT,
    OP_WATCH,
    OP_INSPECT
};

enum result {
    RESULT_OK,
    RESULT_CORRUPT,
    RESULT_NO_SESSION,
    RESULT_OUT_OF_ORDER,
    RESULT_MALFORMED,
    RESULT_UNCONFIGURED,
    RESULT_LATE,
    RESULT_UNCHECKED
};

enum trip { TRIP_NONE, TRIP_RESET, TRIP_HOST, TRIP_LEASE, TRIP_FAULT_LINE, TRIP_THERMISTOR, TRIP_MONITOR };

#endif
