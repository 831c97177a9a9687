#include "monitors.h"

#include "chain.h"
#include "frame.h"
#include "hal.h"

#define WORD_SIZE 4u
/* Every monitor may put its own report in front of the reply, and so may the one that is asked. */
#define LONGEST_REPLY (WORD_SIZE * (MAX_MONITORS + 2u))
/* The write flag, page and address of Fault Status. */
#define FAULT_STATUS 0x084uL
/* At a bit error rate of 1e-4, one read in 180 fails. */
#define TRIES 5u
/* A second longer than the chip's own watchdog, so that this cannot feed it. */
#define ABANDONED_US 9000000uL

/* The plain remainder by x^4 + x + 1, with no zeros appended. */
static uint16_t crc4(uint32_t message)
{
    uint16_t remainder = 0;
    for (uint32_t bit = 1uL << 27; bit != 0; bit >>= 1) {
        remainder = (uint16_t)(remainder << 1 | ((message & bit) ? 1u : 0u));
        if (remainder & 0x10u) {
            remainder ^= 0x13u;
        }
    }
    return remainder;
}

void monitors_init(struct monitors *monitors)
{
    /* Until a host connects, a reset may have left a stand-alone chip bleeding. A chain refuses that chip's frame. */
    monitors->count = 1;
    monitors_note_host_traffic(monitors);
}

void monitors_set_up(struct monitors *monitors, const octet *setup)
{
    monitors->count = setup[0];
    monitors->first_byte_us = (uint32_t)get_u16(setup + 1) * TICK_US;
    monitors->gap_us = (uint32_t)get_u16(setup + 3) * TICK_US;
}

/* One read. Any monitor's report of a fault counts, but only this monitor's own word clears it. */
static uint16_t read_fault_status(const struct monitors *monitors, struct background *background, uint16_t number)
{
    const uint32_t message = ((uint32_t)number << 10 | FAULT_STATUS) << 6;
    const uint32_t frame = message << 4 | crc4(message);
    const octet command[3] = {(octet)(frame >> 16), (octet)(frame >> 8 & 0xFFu), (octet)(frame & 0xFFu)};
    const struct transaction read = {command, 3, 0, LONGEST_REPLY, true, monitors->first_byte_us, monitors->gap_us, 0};
    octet exchange[EXCHANGE_HEADER + MAX_PENDING + LONGEST_REPLY];
    const uint16_t end = chain_transact(background, &read, exchange);
    uint16_t found = MONITORS_UNCHECKED;
    for (uint16_t at = (uint16_t)(end - exchange[1]); at + WORD_SIZE <= end; at = (uint16_t)(at + WORD_SIZE)) {
        uint32_t word = 0;
        for (uint16_t i = 0; i < WORD_SIZE; i++) {
            word = word << 8 | exchange[at + i];
        }
        const uint16_t sender = (uint16_t)(word >> 28);
        if ((word >> 18 & 0x3FFu) != FAULT_STATUS || crc4(word >> 4) != (word & 0xFu) || sender == 0) {
            continue;
        }
        if (word >> 4 & 0x3FFFu) {
            return sender;
        }
        found = sender == number ? 0 : found;
    }
    return found;
}

uint16_t monitors_find_fault(const struct monitors *monitors, struct background *background)
{
    for (uint16_t number = 1; monitors->count > 1 && number <= monitors->count; number++) {
        uint16_t found = MONITORS_UNCHECKED;
        bool reported = false;
        for (uint16_t tries = 0; tries < TRIES && found != 0; tries++) {
            found = read_fault_status(monitors, background, number);
            if (found != 0 && found != MONITORS_UNCHECKED) {
                if (reported) { /* The CRC is weak, so it takes two reports. */
                    return found;
                }
                reported = true;
            }
        }
        if (found != 0) {
            return MONITORS_UNCHECKED;
        }
    }
    return 0;
}

void monitors_note_host_traffic(struct monitors *monitors)
{
    monitors->bleed_may_be_on = true;
    monitors->host_traffic_us = hal_micros();
}

void monitors_end_abandoned_bleed(struct monitors *monitors, struct background *background)
{
    static const octet clear_balance_setup[3] = {0xA4, 0xC0, 0x00};
    static const struct transaction write = {clear_balance_setup, 3, 0, 0, false, 0, 0, 0};
    if (monitors->count == 1 && monitors->bleed_may_be_on && hal_micros() - monitors->host_traffic_us >= ABANDONED_US) {
        octet exchange[EXCHANGE_HEADER];
        monitors->bleed_may_be_on = false;
        for (uint16_t i = 0; i < 2; i++) { /* Nothing acknowledges it. */
            chain_transact(background, &write, exchange);
        }
    }
}
