#include <errno.h>
#include <iconv.h>
#include <limits.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <cmocka.h>

#include "common/config-file.h"
#include "common/config-text.h"
#include "common/log.h"
#include "common/units.h"

static const char clean[] = "# Zwei SSDs f\u00fcr die G\u00e4ste\n"
                            "ssd = /ssd/a one.img\n"
                            "ssd = /ssd/b\u00e9.img\n"
                            "mode = writeback\n"
                            "delta-sync = true\n"
                            "[volume db]\n"
                            "backend = nbd://nas:10809/db\n";

static const char clean_keys[] = "ssd=/ssd/a one.img\n"
                                 "ssd=/ssd/b\u00e9.img\n"
                                 "mode=writeback\n"
                                 "delta-sync=true\n"
                                 "volume.db.backend=nbd://nas:10809/db\n";

static char directory[PATH_MAX];
static char path[PATH_MAX + 16];
static char warning[2048];
static struct settings settings;
static struct error error;

static void keep_warning(enum log_level level, const char *event, const char *line)
{
    (void)level;
    (void)event;
    (void)snprintf(warning, sizeof(warning), "%s", line);
}

static int make_directory(void **state)
{
    (void)state;
    char pattern[] = "/tmp/larder-config-XXXXXX";
    if (!mkdtemp(pattern) || !realpath(pattern, directory))
        return -1;
    (void)snprintf(path, sizeof(path), "%s/a.conf", directory);
    log_set_sink(keep_warning);
    settings_init(&settings);
    return 0;
}

static int remove_directory(void **state)
{
    (void)state;
    settings_free(&settings);
    return unlink(path) || rmdir(directory);
}

static int load_bytes(const char *bytes, size_t size_bytes)
{
    FILE *file = fopen(path, "we");
    assert_int_equal(fwrite(bytes, 1, size_bytes, file), size_bytes);
    assert_int_equal(fclose(file), 0);
    settings_free(&settings);
    return config_file_load(&settings, path, &error);
}

static void load(const char *text)
{
    if (load_bytes(text, strlen(text)))
        fail_msg("%s", error.text);
}

static int print_key(void *stream, const struct setting *setting, const char *key,
                     const char *value)
{
    (void)setting;
    return fprintf(stream, "%s=%s\n", key, value) < 0;
}

static void expect_keys(const char *expected)
{
    char *text;
    size_t size_bytes;
    FILE *stream = open_memstream(&text, &size_bytes);
    assert_int_equal(settings_visit(&settings, SETTINGS_GIVEN, print_key, stream), 0);
    assert_int_equal(fclose(stream), 0);
    assert_string_equal(text, expected);
    free(text);
}

static void expect_error(int result, const char *words)
{
    assert_true(result < 0);
    if (!strstr(error.text, words))
        fail_msg("\"%s\" does not say \"%s\"", error.text, words);
}

static void every_unicode_encoding_gives_the_same_keys(void **state)
{
    (void)state;
    static const char *const forms[][2] = {
        {"UTF-8", ""},    {"UTF-8", "\ufeff"},    {"UTF-16LE", ""},       {"UTF-16LE", "\ufeff"},
        {"UTF-16BE", ""}, {"UTF-16BE", "\ufeff"}, {"UTF-32LE", "\ufeff"}, {"UTF-32BE", "\ufeff"},
    };
    for (size_t i = 0; i < COUNT_OF(forms); i++) {
        char text[512];
        char encoded[4 * sizeof(text)];
        size_t left_bytes = (size_t)snprintf(text, sizeof(text), "%s%s", forms[i][1], clean);
        size_t room_bytes = sizeof(encoded);
        char *in = text;
        char *out = encoded;
        iconv_t converter = iconv_open(forms[i][0], "UTF-8");
        assert_int_equal(iconv(converter, &in, &left_bytes, &out, &room_bytes), 0);
        iconv_close(converter);

        assert_int_equal(load_bytes(encoded, (size_t)(out - encoded)), 0);
        expect_keys(clean_keys);
    }
}

static void a_file_as_people_type_it_gives_the_same_keys(void **state)
{
    (void)state;
    static const char *const files[] = {
        "; f\xfcr \x93G\xe4ste\x94\r\n[Larder]\r\nSSD=/ssd/a one.img\r\nSsd=/ssd/b\u00e9.img # "
        "caf\xe9\r\n"
        "MODE=Write-Back\r\nDelta_Sync=YES\r\n[VOLUME db]\r\nBackend=nbd://nas:10809/db\r\n\x1a",

        "ssd: /ssd/a one.img\rssd: /ssd/b\u00e9.img\rmode: writeback;fast\rdelta-sync: on#safe\r"
        "volume.db.backend: nbd://nas:10809/db",

        "  ssd = \"/ssd/a one.img\"  # first\n\t\tssd\t=\t'/ssd/b\u00e9.img';second\n"
        "      mode = 'writeback'\n\n   # it's \"odd\n delta-sync = \"1\" ; x\n"
        "  [ volume \"db\" ]  ; the database\n    backend = nbd://nas:10809/db   \n",

        "ssd\u00a0=\u00a0\u201c/ssd/a one.img\u201d\nssd = \u202a/ssd/b\u00e9.img\u200b\n"
        "[volume.db]\nbackend = \u2018nbd://nas:10809/db\u2019\n"
        "\ufeff[global]\nmode = writeback\u00a0\ndelta-sync = True\n",
    };
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        load(files[i]);
        expect_keys(clean_keys);
    }
}

static void what_looks_like_syntax_inside_a_value_is_kept(void **state)
{
    (void)state;
    load("ssd = /a#1;b=c\n"
         "ssd = \"/disk #2 ; x \"\n"
         "ssd = /o'neil/d # it's his\n"
         "ssd = /o\u2019neil/e\n"
         "ssd = \"/f\u00a0\u201cg\u201d\"\n"
         "on-event = \"/my hook\" 'a # b'; logger \"$X ; y\" # note\n");
    expect_keys("ssd=/a#1;b=c\nssd=/disk #2 ; x \nssd=/o'neil/d\nssd=/o\u2019neil/e\n"
                "ssd=/f\u00a0\u201cg\u201d\non-event=\"/my hook\" 'a # b'; logger \"$X ; y\"\n");
}

static void long_lines_and_names_are_read_whole(void **state)
{
    (void)state;
    char name[VOLUME_NAME_BYTES] = "";
    char backend[3000] = "/";
    memset(name, 'n', sizeof(name) - 1);
    memset(backend + 1, 'p', sizeof(backend) - 2);
    char *text;
    assert_true(asprintf(&text,
                         "#%300000s mode = x\n[volume %s]\n%500sbackend%500s=%500s%s #%9000s\n", "",
                         name, "", "", "", backend, "x") > 0);
    load(text);
    free(text);
    assert_string_equal(settings_volume(&settings, name)->backend, backend);
}

static void a_relative_path_starts_at_the_file_and_later_keys_do_not(void **state)
{
    (void)state;
    char expected[2 * PATH_MAX];
    load("backend = disks/slow.img\nlog = old\n");
    (void)snprintf(expected, sizeof(expected), "%s/disks/slow.img", directory);
    assert_string_equal(settings.base.backend, expected);

    assert_int_equal(chdir("/"), 0);
    assert_int_equal(settings_assign(&settings, "log=new", &error), 0);
    assert_string_equal(settings.log, "/new");
}

static void a_mistake_is_given_with_its_line(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"ssd = /a\r\n\r\nevicton = lru\r\n",
         "a.conf: line 3: unknown key \"evicton\"; the nearest known key is \"eviction\""},
        {"# x\nmode = fast\n", "line 2: mode=fast is not valid"},
        {"mode writeback\nbogus = 1\n", "line 1: expected KEY = VALUE"},
        {"bogus = 1\nmode writeback\n", "line 1: unknown key"},
        {"mode = # later\n", "line 1: mode has no value"},
        {"ssd =\n", "line 1: ssd has no value"},
        {"ssd = \"\"\n", "line 1: ssd has no value"},
        {"ssd = \"/a\n", "line 1: the value of ssd begins with a quote"},
        {"ssd = \"/a\" \"/b\"\n", "line 1: the value of ssd begins with a quote"},
        {"\n[volme db]\n", "line 2: unknown section [volme db]"},
        {"[volume]\n", "line 1: unknown section"},
        {"[volume db\n", "line 1: expected a section"},
        {"[volume db] backend = /a\n", "line 1: expected a section"},
        {"[volume my disk]\n", "line 1: \"my disk\" cannot name a volume"},
        {"[volume db]\nssd = /a\n", "line 2: ssd applies to the whole server"},
        {"backend = /a\nbackend = /b\n", "line 2: backend is given twice"},
        {"max-cache = 17179869184T\n", "line 1: max-cache=17179869184T is too large"},
        {"ssd = /caf\xe9\n", "line 1: the value of ssd is in an unknown code page"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        expect_error(load_bytes(cases[i][0], strlen(cases[i][0])), cases[i][1]);
}

static void a_key_that_is_given_again_is_pointed_out(void **state)
{
    (void)state;
    warning[0] = '\0';
    load("ssd = /a\nssd = /b\nmode = ordered\n[volume db]\nmode = writeback\n");
    assert_string_equal(warning, "");
    load("mode = ordered\nmode = writethrough\n");
    assert_non_null(strstr(warning, "line 2: mode is given again"));
    expect_keys("mode=writethrough\n");
}

static void a_volume_without_keys_is_pointed_out(void **state)
{
    (void)state;
    load("[volume a]\n[volume b]\nbackend = /b\n");
    assert_non_null(strstr(warning, "line 1: [volume a] has no keys"));
    load("[volume b]\nbackend = /b\n[volume c]\n# backend = /c\n");
    assert_non_null(strstr(warning, "line 3: [volume c] has no keys"));
}

static void what_is_no_configuration_is_refused_at_once(void **state)
{
    (void)state;
    char *big = malloc(CONFIG_FILE_BYTES + 1);
    memset(big, '\n', CONFIG_FILE_BYTES + 1);
    assert_int_equal(load_bytes(big, CONFIG_FILE_BYTES), 0);
    expect_error(load_bytes(big, CONFIG_FILE_BYTES + 1), "larger than 1 MiB");
    memset(big, 0, BLOCK_BYTES);
    expect_error(load_bytes(big, BLOCK_BYTES), "not a text file");
    free(big);

    expect_error(config_file_load(&settings, "/dev/zero", &error), "larger than 1 MiB");
    expect_error(config_file_load(&settings, directory, &error), "Is a directory");
    expect_error(load_bytes("mode = x\0ssd = y\n", 17), "not a text file");
    expect_error(load_bytes("\xff\xfem\0\0\xd8=\0", 8), "not a text file");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_unicode_encoding_gives_the_same_keys),
        cmocka_unit_test(a_file_as_people_type_it_gives_the_same_keys),
        cmocka_unit_test(what_looks_like_syntax_inside_a_value_is_kept),
        cmocka_unit_test(long_lines_and_names_are_read_whole),
        cmocka_unit_test(a_relative_path_starts_at_the_file_and_later_keys_do_not),
        cmocka_unit_test(a_mistake_is_given_with_its_line),
        cmocka_unit_test(a_key_that_is_given_again_is_pointed_out),
        cmocka_unit_test(a_volume_without_keys_is_pointed_out),
        cmocka_unit_test(what_is_no_configuration_is_refused_at_once),
    };
    return cmocka_run_group_tests(tests, make_directory, remove_directory);
}
