/* Written by hil export-c. Change the config and export it again, rather than editing this.
 * bimorph: sampled coupling at 1000 Hz.
 * As rounded to float32 it is proved strictly positive real. */
#ifndef HIL_COEFFICIENTS_H
#define HIL_COEFFICIENTS_H

#include "hil_board.h"
#include "hil_law.h"

#define HIL_EXPORTED_ORDERS 2

static const float hil_angle_F[] = {
    -0.3411094f, -0.39690253f, 0.212338f, -0.050803524f
};
static const float hil_angle_g[] = {
    0.41472265f, 0.0530845f
};
static const float hil_angle_h[] = {
    0.35f, 0.0f
};

static const hil_channel hil_exported_channels[2] = {
    {2, 12538.493f, -12538.493f, 0.0f, 0.05f, hil_angle_F, hil_angle_g, hil_angle_h},
    {0, 0.0f, 0.0f, 0.0f, 0.0f, NULL, NULL, NULL},
};

static const hil_settings hil_exported_settings = {
    "bimorph", /* name */
    0x53609DFFu, /* model_id */
    0.001f, /* time_step */
    false, /* implicit */
    {0.0f, 0.0f}, /* feedthrough */
    false, /* counts */
    {0, 0}, /* adc_bits */
    {0.0f, 0.0f}, /* coulombs_per_count */
    {0.0f, 0.0f}, /* volts_per_count */
    {-3.4028235e+38f, 0.0f}, /* lowest */
    {3.4028235e+38f, 0.0f}, /* highest */
    100u, /* watchdog_ms */
};

#endif
