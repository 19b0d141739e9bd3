/* Reading traces: each format, as tools and people save it. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "cli/replay/trace.h"
#include "common/units.h"

#define TWO_REQUESTS "R 4096 8192 @0;W 1024 512 @1500;"

/* The requests as text, or else the error without the file's name. */
static const char *load_bytes(const void *bytes, size_t size_bytes, bool align)
{
    static char result[2048];
    char path[64];
    int fd = memfd_create("trace", 0);
    assert_int_equal(write(fd, bytes, size_bytes), size_bytes);
    (void)snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);

    struct trace trace;
    struct trace_request request;
    struct error error;
    FILE *out = fmemopen(result, sizeof(result), "w");
    if (trace_load(&trace, path, align, &error)) {
        (void)fputs(error.text + strlen(path), out);
    } else {
        for (trace_rewind(&trace); trace_next(&trace, &request);)
            (void)fprintf(out, "%s%s%c %ju %ju @%ju;",
                          trace.volume_count > 1 ? trace.volumes[request.volume].name : "",
                          trace.volume_count > 1 ? " " : "", "RWTF"[request.op],
                          (uintmax_t)request.offset, (uintmax_t)request.size_bytes,
                          (uintmax_t)request.time_us);
    }
    (void)fclose(out);
    trace_free(&trace);
    close(fd);
    return result;
}

static const char *load(const char *text)
{
    return load_bytes(text, strlen(text), false);
}

static const char *const samples[] = {
    "R 4096 8192 100\nW 1024 512 1600\n",
    "op offset length time\nr\t4096\t8192\t0\n\n  write  1024 512 1500 # comment",
    "Length,Op,Time,Offset\n8192,R,0,4096\n512,W,1500,1024\n,,,\n",
    "128166372003061629,hm,0,Read,4096,8192,1331\n128166372003076629,hm,0,Write,1024,512,20\n",
    "Trace of 2007\nTimestamp;Hostname;DiskNumber;Type;Offset;Size;ResponseTime\n"
    "\"0\";\"my host\";\"0\";\"READ\";\"4096\";\"8192\";\"1\"\n15000; my host "
    ";0;write;1024;512;1\n",
    "Timestamp,Hostname,DiskNumber,Type,Size,Offset\n0,hm,0,Read,8192,4096\n"
    "Timestamp,Hostname,DiskNumber,Type,Size,Offset\n15000,hm,0,Write,512,1024\n",
    "0,8,8192,R,0.551706\n0,2,512,w,0.553206,extra\n",
    "ASU;LBA;Size;Opcode;Timestamp\n0;8;8192;r;0,5\n0;2;512;w;0,5015\n",
    "fio version 2 iolog\n/dev/x add\n/dev/x open\n/dev/x read 4096 8192\n/dev/x wait 1500 0\n"
    "/dev/x write 1024 512\n/dev/x close\n",
    "fio version 3 iolog\n3 read add\n9 read open\n10 read read 4096 8192\n1510 read write 1024 "
    "512\n",
    "10 f read 4096 8192\n1510 f write 1024 512\n",
    "Input file sda.blktrace.0 added\n"
    "  8,0    0        1     0.000000000     0  C   W 99 + 8 [0]\n"
    "  8,0    0        2     0.100000000   697  Q  RA 8 + 16 [my prog]\n"
    "  8,0    0        0     0.100000500     0  m   N cfq697 insert_request\n"
    "  8,0    0        3     0.100001000   697  D  RA 8 + 16 [my prog]\n"
    "  8,0    0        4     0.100002000   697 UT   N [kworker/0:1] 1\n"
    "  8,0    1        1     0.101500000   697  Q  WS 2 + 1 [jbd2/sda-8]\n"
    "CPU0 (sda):\n Reads Queued:  1,  8KiB\t Writes Queued:  0,  0KiB\n IO unplugs: 0\n\n"
    "Total (sda):\nThroughput (R/W): 0KiB/s / 0KiB/s\nEvents (sda): 5 entries\n"
    "Skips: 0 forward (0 -   0.0%)\n",
    "8,0 0 3 0.1 697 D R 8 + 16 [a]\n8,0 0 3 0.1015 697 D W 2 + 1 [a]\n",
};

static void every_format_gives_the_same_requests(void **state)
{
    (void)state;
    for (size_t i = 0; i < COUNT_OF(samples); i++)
        assert_string_equal(load(samples[i]), TWO_REQUESTS);
}

struct saving {
    const char *mark;
    const char *line_end;
    int wide; /* 1 and 2: UTF-16, little and big */
};

static size_t save_as(const struct saving *saving, const char *text, char *bytes)
{
    char *to = stpcpy(bytes, saving->mark);
    for (; *text; text++) {
        char letter[2] = {*text};
        for (const char *from = *text == '\n' ? saving->line_end : letter; *from; from++) {
            if (saving->wide == 2)
                *to++ = 0;
            *to++ = *from;
            if (saving->wide == 1)
                *to++ = 0;
        }
    }
    return (size_t)(to - bytes);
}

static void line_ends_marks_and_utf16_change_nothing(void **state)
{
    static const struct saving savings[] = {
        {"", "\r\n", 0},         {"", "\r", 0},         {"\xef\xbb\xbf", "\r\n", 0},
        {"\xff\xfe", "\r\n", 1}, {"\xfe\xff", "\n", 2}, {"", "\n", 1},
    };
    (void)state;
    for (size_t i = 0; i < COUNT_OF(samples); i++) {
        for (size_t j = 0; j < COUNT_OF(savings); j++) {
            char bytes[4096];
            size_t size_bytes = save_as(&savings[j], samples[i], bytes);
            assert_string_equal(load_bytes(bytes, size_bytes, false), TWO_REQUESTS);
        }
    }
}

static void each_disk_is_a_volume(void **state)
{
    (void)state;
    assert_string_equal(load("0,1,512,r,0\n7,1,512,r,0\n"), "asu0 R 512 512 @0;asu7 R 512 512 @0;");
    assert_string_equal(load("0,web,0,Read,0,1,0\n0,WEB,1,Read,0,1,0\n"),
                        "web_0 R 0 1 @0;web_1 R 0 1 @0;");
    assert_string_equal(load("/a/x.img read 0 1\n/b/x.img read 0 1\n"),
                        "x_img R 0 1 @0;x_img-1 R 0 1 @0;");
}

static void flushes_and_trims_are_kept(void **state)
{
    (void)state;
    assert_string_equal(load("W 0 1\nF\nT 0 9999999999\n"), "W 0 1 @0;F 0 0 @0;T 0 9999999999 @0;");
    assert_string_equal(load("f write 0 1\nf datasync 0 0\nf trim 0 1\n"),
                        "W 0 1 @0;F 0 0 @0;T 0 1 @0;");
    assert_string_equal(load("8,0 0 1 0.0 1 Q FWS [a]\n8,0 0 2 0.0 1 Q FWFS 0 + 1 [a]\n"
                             "8,0 0 3 0.0 1 Q DS 1 + 1 [a]\n8,0 0 4 0.0 1 Q N [a]\n"),
                        "F 0 0 @0;F 0 0 @0;W 0 512 @0;F 0 0 @0;T 512 512 @0;");
}

static void time_never_runs_backwards(void **state)
{
    (void)state;
    assert_string_equal(load("R 0 1 50\nR 0 1 90\nR 0 1 10\n"), "R 0 1 @0;R 0 1 @40;R 0 1 @40;");
}

static void align_widens_to_whole_blocks(void **state)
{
    (void)state;
    assert_string_equal(load_bytes("R 4608 4096", 11, true), "R 4096 8192 @0;");
}

static void what_cannot_be_read_is_named_with_its_line(void **state)
{
    static const char *const cases[][2] = {
        {"R 0 1\r\n\r\nX 0 1\r\n", ":3: the operation \"X\""},
        {"R 0x10 4096\nR 0 1\n", ":1: the offset \"0x10\""},
        {"Q 0 4096 0\nR 0 1\n", ":1: \"Q 0 4096 0\" is not a request"},
        {"R abc def\nR 0 1\n", ":1: the offset \"abc\""},
        {"R 0 1\nR -5 1\n", ":2: the offset \"-5\""},
        {"R 0 1\nR 4.096 1\n", ":2: the offset \"4.096\""},
        {"R 0 1\nR 18446744073709551616 1\n", ":2: the offset"},
        {"R 0 1\nR 18446744073709551615 1\n", ":2: the request ends beyond"},
        {"R 0 9999999999\n", ":1: a request of 9999999999 bytes"},
        {"R 0 1 0\nR 0 1 1e30\n", ":2: the time is over"},
        {"R 0 1 0\nR 0 1 nan\n", ":2: the time \"nan\""},
        {"R 0 1\nR 0", ":2: the length is missing"},
        {"R 0 1 0 R 0 1 0\n", ":1: the fifth field"},
        {"0,1,512,r,0\n0,1,512,r\n", ":2: the time is missing"},
        {"0,1,512,r,0\n0,36028797018963968,512,r,0\n", ":2: the offset"},
        {"0,h,0,Read,0,1,0\n0,h,0,Read,1.2E+10,1,0\n", ":2: the offset \"1.2E+10\""},
        {"#VALUE!,h,0,Read,0,1,0\n", ":1: the time \"#VALUE!\""},
        {"1281,h\n0,h,0,Read,0,1,0\n", ":1: \"1281,h\" is not a request"},
        {"fio version 2 iolog\nf jump 0 1\n", ":2: the action \"jump\""},
        {"8,0 0 1 0.0 1 Q R 8 + x [a]\n", ":1: the length \"x\""},
        {"8,0 0 1 0.0 1 Q R 8 + 8 [a]\n8,0 0 1 0.0 1 Q R 8", ":2: the range is missing"},
        {"8,0 0 1 0.0 1 Q R 8 + 8 [a]\nhello\n", ":2: the device \"hello\""},
        {"", " holds no reads or writes"},
        {"op,offset,length\n", " holds no reads or writes"},
        {"\x1f\x8b\x08", " is compressed with gzip"},
    };
    (void)state;
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        const char *result = load(cases[i][0]);
        if (strncmp(result, cases[i][1], strlen(cases[i][1])) != 0)
            fail_msg("expected '%s', got '%s'", cases[i][1], result);
    }
}

static void binary_data_and_endless_lines_are_refused(void **state)
{
    char endless[2 * MAX_LINE_BYTES];
    (void)state;
    memset(endless, '7', sizeof(endless));
    assert_non_null(
        strstr(load_bytes(endless, sizeof(endless), false), ":1: this line is too long"));
    assert_non_null(strstr(load_bytes("R 0 1\n\0\0", 8, false), ":2: this line holds binary"));
}

static void damage_anywhere_gives_requests_or_a_message(void **state)
{
    (void)state;
    for (size_t i = 0; i < COUNT_OF(samples); i++) {
        for (size_t at = 0; samples[i][at]; at++) {
            char *damaged = strdup(samples[i]);
            damaged[at] = "\",; \n9#\xc2"[at % 8];
            const char *result = load(damaged);
            assert_true(*result == ':' || *result == ' ' || result[strlen(result) - 1] == ';');
            free(damaged);
        }
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_format_gives_the_same_requests),
        cmocka_unit_test(line_ends_marks_and_utf16_change_nothing),
        cmocka_unit_test(each_disk_is_a_volume),
        cmocka_unit_test(flushes_and_trims_are_kept),
        cmocka_unit_test(time_never_runs_backwards),
        cmocka_unit_test(align_widens_to_whole_blocks),
        cmocka_unit_test(what_cannot_be_read_is_named_with_its_line),
        cmocka_unit_test(binary_data_and_endless_lines_are_refused),
        cmocka_unit_test(damage_anywhere_gives_requests_or_a_message),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
