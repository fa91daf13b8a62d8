/* Calls a kernel on an image of its memory, from standard input to standard output.
 *
 * The image starts with its size and the kernel's 13 arguments. A pointer is an offset in the image,
 * and so are the first and any last word of each column in the tables of loads and stores. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

typedef int64_t word;
extern void kernel(word, word, word, word, word, word, word, word, word, word, word, word, word);

int main(void) {
    word size;
    if (fread(&size, sizeof size, 1, stdin) != 1) return 1;
    word *image = aligned_alloc(64, size), *a = image + 1, base = (word)image;
    if (fread(a, size - sizeof size, 1, stdin) != 1) return 1;
    for (int table = 2; table <= 4; table += 2)
        for (word column = 0; column < a[table + 1]; column++) {
            word *own = (word *)(base + a[table]) + 4 * column;
            own[0] += base;
            if (own[3]) own[3] += base;
        }
    kernel(base + a[0], base + a[1], base + a[2], a[3], base + a[4], a[5], a[6], a[7], base + a[8],
           a[9], base + a[10], a[11], base + a[12]);
    return fwrite(image, size, 1, stdout) != 1;
}
