/* churn PAGES PASSES: rewrites every word of a heap block, pass after pass, and checks that each
 * still holds what the last pass wrote. It exits with 3 at a wrong byte. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    size_t words = strtoul(argv[1], NULL, 10) * 4096 / sizeof(uint64_t);
    uint64_t passes = strtoul(argv[2], NULL, 10);
    volatile uint64_t *heap = malloc(words * sizeof *heap);
    for (uint64_t pass = 1; pass <= passes; pass++) {
        for (size_t at = 0; at < words; at++) {
            if (pass > 1 && heap[at] != (at << 24) + pass - 1) {
                fputs("WRONG BYTE\n", stderr);
                return 3;
            }
            heap[at] = (at << 24) + pass;
        }
    }
    puts("all bytes right");
    return 0;
}
