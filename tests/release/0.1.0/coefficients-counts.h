/* Written by hil export-c. Change the config and export it again, rather than editing this.
 * laminate: sampled coupling at 2000 Hz.
 * As rounded to float32 it is proved strictly positive real. */
#ifndef HIL_COEFFICIENTS_H
#define HIL_COEFFICIENTS_H

#include "hil_board.h"
#include "hil_law.h"

#define HIL_EXPORTED_ORDERS 2

static const float hil_angle_F[] = {
    -0.26086956f
};
static const float hil_angle_g[] = {
    0.2173913f
};
static const float hil_angle_h[] = {
    0.4f
};
static const float hil_deflection_F[] = {
    -0.26086956f
};
static const float hil_deflection_g[] = {
    13.913043f
};
static const float hil_deflection_h[] = {
    12.5f
};

static const hil_channel hil_exported_channels[2] = {
    {1, 6.00929e-07f, -4.9944155e+06f, 0.0f, 0.004f, hil_angle_F, hil_angle_g, hil_angle_h},
    {1, 5.5843905e-08f, -281097.06f, 0.0f, 4.0f, hil_deflection_F, hil_deflection_g, hil_deflection_h},
};

static const hil_settings hil_exported_settings = {
    "laminate", /* name */
    0xB5A7F376u, /* model_id */
    0.0005f, /* time_step */
    false, /* implicit */
    {0.0f, 0.0f}, /* feedthrough */
    true, /* counts */
    {16, 16}, /* adc_bits */
    {6.1035156e-13f, 6.1035156e-13f}, /* coulombs_per_count */
    {0.0024414062f, 0.0024414062f}, /* volts_per_count */
    {-24576.0f, -24576.0f}, /* lowest */
    {24576.0f, 24576.0f}, /* highest */
    100u, /* watchdog_ms */
};

#endif
