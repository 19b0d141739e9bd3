#include "cli/help.h"

#include <stdio.h>
#include <string.h>

#include "common/setting-types.h"

enum {
    TEXT_COLUMNS = 80,
    MEANING_COLUMN = 26,
};

/* How one format marks up each part of a page. */
struct markup {
    const char *title; /* a printf format for the command's name, or NULL */
    const char *literal_open, *literal_indent, *literal_close;
    const char *paragraph_open, *paragraph_close;
    const char *terms_open, *term_open, *term_close, *meaning_close, *terms_close;
};

static const struct markup markups[] = {
    [HELP_TEXT] = {NULL, "", "  ", "\n", "", "\n\n", "", "  ", "", "\n", "\n"},
    [HELP_MARKDOWN] = {"## ", "```\n", "", "```\n\n", "", "\n\n", "| Give | Meaning |\n|---|---|\n",
                       "| `", "` | ", " |\n", "\n"},
    [HELP_MAN] = {".SS larder ", ".PP\n.RS 4\n.nf\n", "\\&", ".fi\n.RE\n", ".PP\n\\&", "\n", "",
                  ".TP\n\\fB", "\\fR\n\\&", "\n", ""},
};

struct page {
    enum help_format format;
    const struct markup *markup;
    bool in_terms;
};

static void put_escaped(const struct page *page, const char *text, size_t length)
{
    for (const char *c = text; c < text + length; c++) {
        if (page->format == HELP_MAN && *c == '\\')
            (void)fputs("\\e", stdout);
        else if (page->format == HELP_MAN && *c == '\'')
            (void)fputs("\\(aq", stdout);
        else if (page->format == HELP_MAN && *c == '-')
            (void)fputs("\\-", stdout);
        else if (page->format == HELP_MARKDOWN && page->in_terms && *c == '|')
            (void)fputs("\\|", stdout);
        else
            putchar(*c);
    }
}

/* The cursor is at column `indent`. Table cells and man pages are not wrapped here. */
static void put_prose(const struct page *page, const char *text, size_t length, size_t indent)
{
    size_t room = TEXT_COLUMNS - indent;
    bool wraps = page->format == HELP_TEXT || (page->format == HELP_MARKDOWN && !page->in_terms);
    while (wraps && length > room) {
        const char *space = memrchr(text, ' ', room + 1);
        if (!space)
            break;
        put_escaped(page, text, (size_t)(space - text));
        printf("\n%*s", (int)indent, "");
        length -= (size_t)(space + 1 - text);
        text = space + 1;
    }
    put_escaped(page, text, length);
}

static void put_literal(const struct page *page, const char *prefix, const char *text,
                        size_t length)
{
    (void)fputs(page->markup->literal_open, stdout);
    const char *end = text + length;
    do {
        size_t line_length = strcspn(text, "\n");
        (void)fputs(page->markup->literal_indent, stdout);
        put_escaped(page, prefix, strlen(prefix));
        put_escaped(page, text, line_length);
        putchar('\n');
        text += line_length + 1;
    } while (text < end);
    (void)fputs(page->markup->literal_close, stdout);
}

static void put_paragraphs(const struct page *page, const char *text)
{
    while (*text) {
        size_t length = strcspn(text, "\n");
        if (*text == ' ') {
            while (text[length] && text[length + 1] == ' ')
                length += 1 + strcspn(text + length + 1, "\n");
            put_literal(page, "", text, length);
        } else if (length) {
            (void)fputs(page->markup->paragraph_open, stdout);
            put_prose(page, text, length, 0);
            (void)fputs(page->markup->paragraph_close, stdout);
        }
        text += length + (text[length] != '\0');
    }
}

static void put_term(void *context, const char *term, const char *meaning)
{
    struct page *page = context;
    if (!page->in_terms)
        (void)fputs(page->markup->terms_open, stdout);
    page->in_terms = true;

    (void)fputs(page->markup->term_open, stdout);
    put_escaped(page, term, strlen(term));
    (void)fputs(page->markup->term_close, stdout);
    size_t column = strlen(page->markup->term_open) + strlen(term);
    if (page->format == HELP_TEXT && column + 2 > MEANING_COLUMN)
        printf("\n%*s", MEANING_COLUMN, "");
    else if (page->format == HELP_TEXT)
        printf("%*s", (int)(MEANING_COLUMN - column), "");
    put_prose(page, meaning, strlen(meaning), MEANING_COLUMN);
    (void)fputs(page->markup->meaning_close, stdout);
}

static void end_terms(struct page *page)
{
    if (page->in_terms)
        (void)fputs(page->markup->terms_close, stdout);
    page->in_terms = false;
}

static void put_option(struct page *page, const struct command_option *option)
{
    char letter[8] = "";
    char term[96];
    if (option->letter)
        (void)snprintf(letter, sizeof(letter), "-%c, ", option->letter);
    (void)snprintf(term, sizeof(term), "%s--%s%s%s", letter, option->name, option->value ? " " : "",
                   option->value ? option->value : "");
    put_term(page, term, option->help);
}

static void put_label(const struct page *page, const char *label)
{
    if (page->format == HELP_TEXT)
        printf("%s:\n", label);
}

void help_print_command(const struct command *command, enum help_format format)
{
    struct page page = {.format = format, .markup = &markups[format]};
    if (page.markup->title)
        printf("%s%s\n%s", page.markup->title, command->name, format == HELP_MAN ? "" : "\n");

    char prefix[64];
    (void)snprintf(prefix, sizeof(prefix), "larder %s%s", command->name,
                   *command->usage ? " " : "");
    put_label(&page, "Usage");
    put_literal(&page, prefix, command->usage, strlen(command->usage));
    put_paragraphs(&page, command->description);

    if (command->list_terms)
        command->list_terms(put_term, &page);
    end_terms(&page);

    if (command->options || command->uses_server)
        put_label(&page, "Options");
    for (const struct command_option *option = command->options; option && option->name; option++)
        put_option(&page, option);
    if (command->uses_server)
        put_option(&page, &run_dir_option);
    end_terms(&page);

    put_label(&page, "Example");
    put_literal(&page, "", command->example, strlen(command->example));
}

static void put_key(struct page *page, const struct setting *setting,
                    const struct settings *defaults)
{
    const struct setting_type *type = setting->type;
    char term[96];
    (void)snprintf(term, sizeof(term), "%s=%s", setting->key, type->syntax);

    char preset[64] = "";
    if (type->storage == STORED_PLAIN) {
        const void *owner = defaults;
        if (setting->flags & SETTING_PER_VOLUME)
            owner = &defaults->base;
        (void)snprintf(preset, sizeof(preset), " Default: %s.",
                       type->print(type, (const char *)owner + setting->offset).text);
    }

    char meaning[512];
    (void)snprintf(meaning, sizeof(meaning), "%s%s%s%s%s", setting->help, preset,
                   type->storage == STORED_LIST ? " May be repeated." : "",
                   setting->flags & SETTING_PER_VOLUME ? " Per volume." : "",
                   setting->flags & SETTING_LIVE ? " Can be set while serving." : "");
    put_term(page, term, meaning);
}

void help_print_keys(uint32_t layers, enum help_format format)
{
    struct page page = {.format = format, .markup = &markups[format]};
    struct settings defaults;
    settings_init(&defaults);
    for (size_t i = 0; i < setting_count; i++)
        if (setting_table[i].layers & layers)
            put_key(&page, &setting_table[i], &defaults);
    end_terms(&page);
}
