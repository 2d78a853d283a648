/* Prints the tag and the count of each interval of a histogram log, as HdrHistogram_c reads it. */
#include <hdr/hdr_histogram.h>
#include <hdr/hdr_histogram_log.h>
#include <stdio.h>

int main(void) {
    struct hdr_log_reader reader;
    if (hdr_log_reader_init(&reader) || hdr_log_read_header(&reader, stdin)) return 1;
    for (;;) {
        char tag[256] = "";
        struct hdr_log_entry entry = {.tag = tag, .tag_len = sizeof tag - 1};
        struct hdr_histogram *times = NULL;
        int status = hdr_log_read_entry(&reader, stdin, &entry, &times);
        if (status) return status != EOF;
        printf("%s %lld\n", tag, (long long)times->total_count);
    }
}
