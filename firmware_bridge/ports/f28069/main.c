/* The TMS320F28069 port, on TI's F2806x headers. docs/bring-up.md has the wiring. No interrupt is used. */
#include <string.h>

#include "DSP28x_Project.h"

#include "bridge.h"
#include "hal.h"

#define PIN(number) (1uL << ((number) % 32u))
#define PIN_FIELD(number, value) ((Uint32)(value) << (2u * ((number) % 16u)))

/* GPIO0 to 11 have no pull-up at reset, so the interlock's pull-down holds it open until the firmware runs. */
#define INTERLOCK 0u
#define ENABLE 1u
#define DATA_READY 2u
#define FAULT 3u
#define SPI_SIMO 16u
#define SPI_SOMI 17u
#define SPI_CLOCK 18u
#define CHIP_SELECT 19u
#define SERIAL_RX 28u
#define SERIAL_TX 29u
#define BUSY_LED 39u /* on port B, lit when low */

#define FIFO_DEPTH 4u
#define FIFO_COUNT(reg) (((reg) >> 8) & 0x1Fu)
#define SCI_HELD 0x0003u
#define SCI_RUNNING 0x0023u
#define SCI_RX_ERROR 0x0080u
#define SCI_RX_FIFO_ON 0x6044u /* writing it also clears an overflow */
#define SCI_RX_OVERFLOW 0x8000u
#define SPI_DONE 0x0040u

/* Slot 0 is thrown away, since the first conversion of a burst can be off. */
#define ADC_SLOTS (THERMISTOR_CHANNELS + 1u)
#define ADC_DONE 0x0001u
#define ADC_LONGEST_SAMPLING 63u

/* A reset leaves RAM alone; retained.cmd keeps the start-up code away from these too. */
#pragma DATA_SECTION(retained, "retained")
static volatile uint16_t retained[2];

static struct bridge bridge;

uint32_t hal_micros(void)
{
    return ~CpuTimer0Regs.TIM.all;
}

void hal_pause(uint32_t up_to_us)
{
    (void)up_to_us;
}

/* With the timer stopped the lease would never end, so that must end in a reset too. */
void hal_feed_watchdog(void)
{
    static uint32_t fed_us = 0;
    const uint32_t now_us = hal_micros();
    if (now_us != fed_us) {
        fed_us = now_us;
        ServiceDog();
    }
}

bool hal_serial_read(octet *value)
{
    if (SciaRegs.SCIRXST.all & SCI_RX_ERROR) { /* after a break, reception stays stuck until this */
        SciaRegs.SCICTL1.all = SCI_HELD;
        SciaRegs.SCICTL1.all = SCI_RUNNING;
    }
    const Uint16 fifo = SciaRegs.SCIFFRX.all;
    if (fifo & SCI_RX_OVERFLOW) {
        SciaRegs.SCIFFRX.all = SCI_RX_FIFO_ON;
    }
    if (FIFO_COUNT(fifo) == 0) {
        return false;
    }
    *value = SciaRegs.SCIRXBUF.all & 0xFFu;
    return true;
}

bool hal_serial_write(octet value)
{
    if (FIFO_COUNT(SciaRegs.SCIFFTX.all) >= FIFO_DEPTH) {
        return false;
    }
    SciaRegs.SCITXBUF = value;
    return true;
}

static void drive(uint16_t pin, bool high)
{
    if (high) {
        GpioDataRegs.GPASET.all = PIN(pin);
    } else {
        GpioDataRegs.GPACLEAR.all = PIN(pin);
    }
}

void hal_chain_busy(bool busy)
{
    if (busy) {
        GpioDataRegs.GPBCLEAR.all = PIN(BUSY_LED);
    } else {
        GpioDataRegs.GPBSET.all = PIN(BUSY_LED);
    }
}

/* About 8 us. The last delay also lets DATA READY rise before it is looked at again. */
static octet spi_transfer(octet value)
{
    drive(CHIP_SELECT, false);
    DELAY_US(1);
    SpiaRegs.SPITXBUF = (Uint16)(value << 8); /* sent from the top of the word */
    while (!(SpiaRegs.SPISTS.all & SPI_DONE)) {
    }
    const octet received = SpiaRegs.SPIRXBUF & 0xFFu;
    DELAY_US(1);
    drive(CHIP_SELECT, true);
    DELAY_US(1);
    return received;
}

void hal_spi_write(const octet *command, uint16_t length)
{
    for (uint16_t i = 0; i < length; i++) {
        spi_transfer(command[i]);
    }
}

octet hal_spi_read(void)
{
    return spi_transfer(0);
}

bool hal_data_ready(void)
{
    return !(GpioDataRegs.GPADAT.all & PIN(DATA_READY));
}

bool hal_fault_line(void)
{
    return !(GpioDataRegs.GPADAT.all & PIN(FAULT));
}

void hal_set_enable(bool high)
{
    drive(ENABLE, high);
}

void hal_set_interlock(bool closed)
{
    drive(INTERLOCK, closed);
}

/* About 22 us. If the converter hangs, the watchdog ends the wait. */
void hal_sample_thermistors(uint16_t codes[THERMISTOR_CHANNELS])
{
    const volatile Uint16 *results = &AdcResult.ADCRESULT0;
    AdcRegs.ADCINTFLGCLR.all = ADC_DONE;
    AdcRegs.ADCSOCFRC1.all = (1u << ADC_SLOTS) - 1u;
    while (!(AdcRegs.ADCINTFLG.all & ADC_DONE)) {
    }
    for (uint16_t i = 0; i < THERMISTOR_CHANNELS; i++) {
        codes[i] = results[i + 1u] & (ADC_FULL_SCALE - 1u);
    }
}

static void start_clocks(void)
{
    /* InitFlash and DELAY_US run from RAM. F28069M.cmd gives the section's end, but not its size. */
    const size_t size = (size_t)((uintptr_t)&RamfuncsLoadEnd - (uintptr_t)&RamfuncsLoadStart);
    memcpy(&RamfuncsRunStart, &RamfuncsLoadStart, size);
    InitSysCtrl(); /* 90 MHz */
    InitFlash();
    EALLOW;
    SysCtrlRegs.LOSPCP.all = 1; /* 45 MHz; TI's 22.5 MHz would put the baud rate 1.7 % out */
    EDIS;
    CpuTimer0Regs.PRD.all = UINT32_MAX;
    CpuTimer0Regs.TPR.all = 89; /* one count a microsecond */
    CpuTimer0Regs.TPRH.all = 0;
    CpuTimer0Regs.TCR.all = 0x0020; /* reload and run */
}

static void start_pins(void)
{
    drive(INTERLOCK, false);
    drive(ENABLE, true);
    drive(CHIP_SELECT, true);
    hal_chain_busy(false);
    EALLOW;
    GpioCtrlRegs.GPADIR.all = PIN(INTERLOCK) | PIN(ENABLE) | PIN(CHIP_SELECT);
    GpioCtrlRegs.GPBDIR.all = PIN(BUSY_LED);
    GpioCtrlRegs.GPAPUD.all = PIN(INTERLOCK); /* every other pin of port A gets its pull-up */
    /* FAULT must hold for six samples, 510 clocks apart: spikes under 28 us are ignored. */
    GpioCtrlRegs.GPACTRL.all = 0xFF;
    GpioCtrlRegs.GPAQSEL1.all = PIN_FIELD(FAULT, 2);
    GpioCtrlRegs.GPAQSEL2.all = PIN_FIELD(SPI_SOMI, 3) | PIN_FIELD(SPI_CLOCK, 3) | PIN_FIELD(SERIAL_RX, 3);
    GpioCtrlRegs.GPAMUX1.all = 0;
    GpioCtrlRegs.GPAMUX2.all = PIN_FIELD(SPI_SIMO, 1) | PIN_FIELD(SPI_SOMI, 1) | PIN_FIELD(SPI_CLOCK, 1) |
                               PIN_FIELD(SERIAL_RX, 1) | PIN_FIELD(SERIAL_TX, 1);
    EDIS;
}

static void start_serial(void)
{
    SciaRegs.SCIFFTX.all = 0xE040;
    SciaRegs.SCIFFRX.all = SCI_RX_FIFO_ON;
    SciaRegs.SCIFFCT.all = 0;
    SciaRegs.SCICCR.all = 0x0007; /* 8N1 */
    SciaRegs.SCICTL1.all = SCI_HELD;
    SciaRegs.SCIHBAUD = 0;
    SciaRegs.SCILBAUD = 48; /* 45 MHz / (8 x 49) = 114796 baud */
    SciaRegs.SCICTL1.all = SCI_RUNNING;
}

static void start_spi(void)
{
    SpiaRegs.SPICCR.all = 0x0007; /* held in reset; 8 bits; the clock idles low */
    SpiaRegs.SPICTL.all = 0x000E; /* master; CLK_PHASE 1 is the usual mode 0 */
    SpiaRegs.SPIBRR = 23;         /* 1.875 MHz */
    SpiaRegs.SPICCR.all = 0x0087;
    SpiaRegs.SPIPRI.all = 0x0010;
}

static void start_adc(void)
{
    static const Uint16 channels[ADC_SLOTS] = {0, 0, 1, 2, 3, 4, 5, 8, 9, 10, 11, 12, 13}; /* A0 to A5, B0 to B5 */
    volatile union ADCSOCxCTL_REG *slots = &AdcRegs.ADCSOC0CTL;
    InitAdc();
    InitAdcAio();
    AdcOffsetSelfCal();
    EALLOW;
    AdcRegs.ADCCTL1.all = 0x40E4; /* on; internal reference; the flag rises once the result is stored */
    AdcRegs.ADCCTL2.all = 0x0003; /* 45 MHz; sampling does not overlap conversion */
    /* The calibration leaves the slots triggered by their own flags, which would keep them running for ever. */
    AdcRegs.ADCINTSOCSEL1.all = 0;
    AdcRegs.ADCINTSOCSEL2.all = 0;
    for (uint16_t i = 0; i < ADC_SLOTS; i++) {
        slots[i].all = (Uint16)(channels[i] << 6 | ADC_LONGEST_SAMPLING);
    }
    AdcRegs.INTSEL1N2.all = 0x0020 | (ADC_SLOTS - 1u); /* the last slot raises ADCINT1 */
    EDIS;
    DELAY_US(1000);
}

/* Counts resets in RAM. After a loss of power the check word is wrong, and the count starts from converter noise. */
static uint16_t count_boot(void)
{
    uint16_t count = retained[0];
    if ((count ^ retained[1]) != 0xFFFFu) {
        uint16_t codes[THERMISTOR_CHANNELS];
        hal_sample_thermistors(codes);
        for (uint16_t i = 0; i < THERMISTOR_CHANNELS; i++) {
            count = (uint16_t)(count * 31u + codes[i]);
        }
    }
    retained[0] = ++count;
    retained[1] = count ^ 0xFFFFu;
    return count;
}

int main(void)
{
    start_pins();
    start_clocks();
    start_serial();
    start_spi();
    start_adc();
    ServiceDog();
    EALLOW;
    SysCtrlRegs.WDCR = 0x0028; /* on, 13 ms */
    EDIS;
    bridge_init(&bridge, count_boot());
    for (;;) {
        bridge_poll(&bridge);
    }
}
