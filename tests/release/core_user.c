/* A user's code for the core of release 0.1.0. It stops compiling when a released declaration changes or goes. */
#include "application.h"
#include "hil_board.h"
#include "hil_frame.h"
#include "hil_law.h"

#define HOLDS(name, fact) typedef char name[(fact) ? 1 : -1]

HOLDS(protocol, HIL_PROTOCOL == 1);
HOLDS(name_bytes, HIL_NAME_BYTES == 16);
HOLDS(payload_max, HIL_PAYLOAD_MAX == 58);
HOLDS(frame_max, HIL_FRAME_MAX == 64);
HOLDS(frame_pending, HIL_FRAME_PENDING == 0);
HOLDS(frame_damaged, HIL_FRAME_DAMAGED == -1);
HOLDS(law_floats, HIL_LAW_FLOATS(4) >= 14);

size_t (*const encode)(const uint8_t *, size_t, uint8_t *) = hil_frame_encode;
int (*const feed)(hil_parser *, uint8_t) = hil_frame_feed;
uint32_t (*const get_u32)(const uint8_t *) = hil_get_u32;
void (*const put_u32)(uint8_t *, uint32_t) = hil_put_u32;
void (*const law_step)(void *, const float *, uint16_t, float *) = hil_law_step;
void (*const board_init)(hil_board *, const hil_settings *, hil_control, void *) = hil_board_init;
size_t (*const board_receive)(hil_board *, uint8_t, uint32_t, uint8_t *) = hil_board_receive;
size_t (*const board_poll)(hil_board *, uint32_t, uint8_t *) = hil_board_poll;
void (*const start)(hil_board *) = application_start;
const hil_control control = hil_law_step;

const hil_settings settings = {
    .name = "mine", .model_id = 0, .time_step = 1e-3f, .implicit = false, .feedthrough = {0, 0}, .counts = false,
    .adc_bits = {0, 0}, .coulombs_per_count = {0, 0}, .volts_per_count = {0, 0}, .lowest = {-1, -1},
    .highest = {1, 1}, .watchdog_ms = 100,
};
const hil_channel channels[2] = {
    {.order = 0, .per_input = 1, .per_load = 1, .k = 1, .per_motion = 0, .F = NULL, .g = NULL, .h = NULL},
};
static float memory[HIL_LAW_FLOATS(0)];
hil_law law = {.channels = channels, .memory = memory};
hil_parser parser = {.length = 0};
const uint8_t *const payload = parser.bytes;

static hil_board board;
const float *const output = board.output;

/* The tests call these two through ctypes. The clock stands still, so the watchdog never bites. */
void reset(void)
{
    application_start(&board);
}

int exchange(const uint8_t *in, int count, uint8_t *out)
{
    size_t length = hil_board_poll(&board, 0, out);
    for (int i = 0; i < count; i++) {
        length += hil_board_receive(&board, in[i], 0, out + length);
    }
    return (int)length;
}
