/* SPI transactions with the chips, singly or in the host's batches. */
#ifndef CHAIN_H
#define CHAIN_H

#include "background.h"

struct transaction {
    const octet *send;
    uint16_t send_length;
    /* A gate ends its batch unless the reply ends in these octets. Other transactions expect none. */
    uint16_t expect_length;
    uint16_t max_reply;
    bool handshake;
    uint32_t first_byte_us;
    uint32_t gap_us;
    uint32_t settle_us;
};

/* `exchange` needs room for EXCHANGE_HEADER + MAX_PENDING + max_reply octets. Returns how many it took. */
uint16_t chain_transact(struct background *background, const struct transaction *transaction, octet *exchange);
/* Whether the octets are one or more whole transactions. */
bool chain_batch_is_valid(const octet *batch, uint16_t length);
/* Runs a valid batch, as far as MAX_REPLY_BODY octets are sure to hold the answers. Returns the length of those. */
uint16_t chain_run_batch(struct background *background, const octet *batch, uint16_t length, octet *exchanges);

#endif
