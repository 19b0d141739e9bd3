/* Draws hit ratio and flash writes against the size of the cache, a line for each policy. No text
 * of the user's goes into the picture. */
#include <math.h>

#include "cli/replay/report.h"
#include "common/size.h"
#include "common/units.h"

enum {
    WIDTH = 720,
    LEFT = 80,
    RIGHT = WIDTH - 40,
    LEGEND_Y = 24,
    LEGEND_STEP = 120,
    PANEL_HEIGHT = 200,
    PANEL_STEP = 280,
    FIRST_PANEL_Y = 70,
    GRID_LINES = 4,
    LABEL_WIDTH = 64,
};

/* Told apart by those who confuse red and green, too. */
static const char *const colours[] = {"#0072b2", "#e69f00", "#009e73", "#cc79a7"};

struct panel {
    const char *title;
    int top;
    double most;
    bool in_bytes;
};

static const struct run *run_at(const struct report *report, uint32_t size, uint32_t policy)
{
    return &report->runs[size * report->policy_count + policy];
}

static double x_of(const struct report *report, uint32_t size)
{
    double first = log((double)run_at(report, 0, 0)->flash_bytes);
    double span = log((double)run_at(report, report->size_count - 1, 0)->flash_bytes) - first;
    double part =
        span > 0 ? (log((double)run_at(report, size, 0)->flash_bytes) - first) / span : 0.5;
    return LEFT + part * (RIGHT - LEFT);
}

static double y_of(const struct panel *panel, const struct run *run)
{
    double value =
        panel->in_bytes ? (double)run->flash_written_bytes : 100 * hit_ratio(&run->total);
    return panel->top + PANEL_HEIGHT * (1 - value / panel->most);
}

static void draw_text(FILE *file, double x, double y, const char *anchor, const char *text)
{
    (void)fprintf(file, "<text x=\"%.1f\" y=\"%.1f\" text-anchor=\"%s\">%s</text>\n", x, y, anchor,
                  text);
}

static void draw_axes(const struct report *report, const struct panel *panel, FILE *file)
{
    draw_text(file, LEFT, panel->top - 14, "start", panel->title);
    for (int line = 0; line <= GRID_LINES; line++) {
        int y = panel->top + PANEL_HEIGHT - PANEL_HEIGHT * line / GRID_LINES;
        double value = panel->most * line / GRID_LINES;
        struct size_text label = size_format((uint64_t)value);
        if (!panel->in_bytes)
            (void)snprintf(label.text, sizeof(label.text), "%.0f%%", value);
        (void)fprintf(file, "<path d=\"M%d %dH%d\" stroke=\"#ddd\"/>\n", LEFT, y, RIGHT);
        draw_text(file, LEFT - 8, y + 4, "end", label.text);
    }

    double free_x = 0;
    for (uint32_t size = 0; size < report->size_count; size++) {
        if (x_of(report, size) < free_x)
            continue;
        draw_text(file, x_of(report, size), panel->top + PANEL_HEIGHT + 20, "middle",
                  size_format(run_at(report, size, 0)->flash_bytes).text);
        free_x = x_of(report, size) + LABEL_WIDTH;
    }
}

static void draw_line(const struct report *report, const struct panel *panel, uint32_t policy,
                      FILE *file)
{
    const char *colour = colours[policy % COUNT_OF(colours)];
    (void)fprintf(file, "<polyline fill=\"none\" stroke=\"%s\" stroke-width=\"2\" points=\"",
                  colour);
    for (uint32_t size = 0; size < report->size_count; size++)
        (void)fprintf(file, "%.1f,%.1f ", x_of(report, size),
                      y_of(panel, run_at(report, size, policy)));
    (void)fputs("\"/>\n", file);
    for (uint32_t size = 0; size < report->size_count; size++)
        (void)fprintf(file, "<circle cx=\"%.1f\" cy=\"%.1f\" r=\"3.5\" fill=\"%s\"/>\n",
                      x_of(report, size), y_of(panel, run_at(report, size, policy)), colour);
}

static void draw_legend(const struct report *report, FILE *file)
{
    for (uint32_t policy = 0; policy < report->policy_count; policy++) {
        uint32_t x = LEFT + policy * LEGEND_STEP;
        (void)fprintf(file, "<path d=\"M%u %dh20\" stroke=\"%s\" stroke-width=\"3\"/>\n", x,
                      LEGEND_Y - 4, colours[policy % COUNT_OF(colours)]);
        draw_text(file, x + 26, LEGEND_Y, "start",
                  eviction_name(run_at(report, 0, policy)->eviction));
    }
}

void report_svg(const struct report *report, FILE *file)
{
    double most_bytes = (double)MIB;
    for (uint32_t i = 0; i < report->size_count * report->policy_count; i++) {
        while (most_bytes < (double)report->runs[i].flash_written_bytes)
            most_bytes *= 2;
    }
    const struct panel panels[] = {
        {"Read hit ratio, by size of flash", FIRST_PANEL_Y, 100, false},
        {"Written to flash, by size of flash", FIRST_PANEL_Y + PANEL_STEP, most_bytes, true},
    };

    int height = FIRST_PANEL_Y + PANEL_STEP + PANEL_HEIGHT + 40;
    (void)fprintf(file,
                  "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\" "
                  "viewBox=\"0 0 %d %d\" font-family=\"sans-serif\" font-size=\"13\">\n"
                  "<title>Hit ratio and wear by cache size</title>\n"
                  "<rect width=\"100%%\" height=\"100%%\" fill=\"white\"/>\n",
                  WIDTH, height, WIDTH, height);
    draw_legend(report, file);
    for (size_t i = 0; i < COUNT_OF(panels); i++) {
        draw_axes(report, &panels[i], file);
        for (uint32_t policy = 0; policy < report->policy_count; policy++)
            draw_line(report, &panels[i], policy, file);
    }
    (void)fputs("</svg>\n", file);
}
