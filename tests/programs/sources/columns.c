/* Walks a matrix of 4 MiB twice. It builds as C and as C++. */
#include <stdio.h>
#include <stdlib.h>

enum { ROWS = 1024, COLUMNS = 512 };

#ifdef __cplusplus
namespace matrix {
#endif

__attribute__((noinline)) void fill_rows(long *cells) {
    for (long at = 0; at < ROWS * COLUMNS; at++) cells[at] = at;
}

__attribute__((noinline)) long sum_columns(volatile long *cells) {
    long sum = 0;
    for (int column = 0; column < COLUMNS; column += 16)
        for (int row = 0; row < ROWS; row++)
            sum += cells[row * COLUMNS + column]; /* the culprit */
    return sum;
}

#ifdef __cplusplus
}
using namespace matrix;
#endif

int main(void) {
    long *cells = (long *)malloc(sizeof(long) * ROWS * COLUMNS);
    fill_rows(cells);
    printf("%ld\n", sum_columns(cells));
}
