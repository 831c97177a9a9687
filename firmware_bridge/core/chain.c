#include "chain.h"

#include "frame.h"
#include "hal.h"

/* A chain's word, and a stand-alone chip's, whose two top bits mean nothing. */
#define CHAIN_WORD 4u
#define ALONE_WORD 2u
#define ALONE_TOP_BITS 0xC0u

static uint32_t get_time_us(const octet *at)
{
    return (uint32_t)get_u16(at) * TICK_US;
}

static struct transaction parse(const octet *at)
{
    struct transaction transaction;
    transaction.send = at + TRANSACTION_HEADER;
    transaction.send_length = at[0] & (GATE_FLAG - 1u);
    transaction.handshake = (at[0] & HANDSHAKE_FLAG) != 0;
    transaction.expect_length = !(at[0] & GATE_FLAG) ? 0u : transaction.handshake ? CHAIN_WORD : ALONE_WORD;
    transaction.max_reply = at[1];
    transaction.first_byte_us = get_time_us(at + 2);
    transaction.gap_us = get_time_us(at + 4);
    transaction.settle_us = get_time_us(at + 6);
    return transaction;
}

bool chain_batch_is_valid(const octet *batch, uint16_t length)
{
    uint16_t at = 0;
    while (at + TRANSACTION_HEADER <= length) {
        const struct transaction transaction = parse(batch + at);
        if (transaction.send_length > MAX_SEND) {
            return false;
        }
        at = (uint16_t)(at + TRANSACTION_HEADER + transaction.send_length + transaction.expect_length);
    }
    return at == length && length > 0;
}

static bool await_data(struct background *background, uint32_t timeout_us)
{
    const uint32_t start_us = hal_micros();
    for (;;) {
        background_run_quickly(background);
        /* The time is read before the pin, so that a byte which came in time is never missed. */
        const uint32_t waited_us = hal_micros() - start_us;
        if (hal_data_ready()) {
            return true;
        }
        if (waited_us >= timeout_us) {
            return false;
        }
        hal_pause(timeout_us - waited_us);
    }
}

static uint16_t collect(struct background *background, octet *into, uint16_t limit, uint32_t first_us, uint32_t gap_us)
{
    uint16_t count = 0;
    while (count < limit && await_data(background, count == 0 ? first_us : gap_us)) {
        into[count++] = hal_spi_read();
    }
    return count;
}

static void settle(struct background *background, uint32_t duration_us)
{
    const uint32_t start_us = hal_micros();
    for (uint32_t waited_us = 0; waited_us < duration_us; waited_us = hal_micros() - start_us) {
        hal_pause(duration_us - waited_us);
        background_run(background);
    }
}

uint16_t chain_transact(struct background *background, const struct transaction *transaction, octet *exchange)
{
    octet *const pending = exchange + EXCHANGE_HEADER;
    hal_chain_busy(true);
    exchange[0] = transaction->handshake ? collect(background, pending, MAX_PENDING, 0, transaction->gap_us) : 0;
    octet *const reply = pending + exchange[0];
    if (transaction->send_length > 0) {
        hal_spi_write(transaction->send, transaction->send_length);
    }
    if (transaction->handshake) {
        exchange[1] =
            collect(background, reply, transaction->max_reply, transaction->first_byte_us, transaction->gap_us);
    } else {
        for (exchange[1] = 0; exchange[1] < transaction->max_reply; exchange[1]++) {
            background_run_quickly(background);
            reply[exchange[1]] = hal_spi_read();
        }
    }
    settle(background, transaction->settle_us);
    hal_chain_busy(false);
    return (uint16_t)(EXCHANGE_HEADER + exchange[0] + exchange[1]);
}

static bool passes_gate(const struct transaction *transaction, const octet *exchange)
{
    const uint16_t length = transaction->expect_length;
    if (exchange[1] < length) {
        return false;
    }
    const octet *const expected = transaction->send + transaction->send_length;
    const octet *const tail = exchange + EXCHANGE_HEADER + exchange[0] + exchange[1] - length;
    for (uint16_t i = 0; i < length; i++) {
        const octet ignored = i == 0 && !transaction->handshake ? ALONE_TOP_BITS : 0u;
        if ((tail[i] | ignored) != (expected[i] | ignored)) {
            return false;
        }
    }
    return true;
}

uint16_t chain_run_batch(struct background *background, const octet *batch, uint16_t length, octet *exchanges)
{
    uint16_t used = 0;
    for (const octet *at = batch; at < batch + length;) {
        const struct transaction transaction = parse(at);
        if (used + EXCHANGE_HEADER + MAX_PENDING + transaction.max_reply > MAX_REPLY_BODY) {
            break;
        }
        octet *const exchange = exchanges + used;
        used = (uint16_t)(used + chain_transact(background, &transaction, exchange));
        background_run(background);
        if (!passes_gate(&transaction, exchange)) {
            break;
        }
        at = transaction.send + transaction.send_length + transaction.expect_length;
    }
    return used;
}
