// Draws from each generator at start-up, and again for each request.
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/random.h>
#include <unistd.h>

static void draw(int output) {
    dprintf(output, "HTTP/1.0 200 OK\r\n\r\n{\"rand\": %d, \"lrand48\": %ld}\n", rand(), lrand48());
}

int main(void) {
    unsigned seeds[2];
    if (getrandom(seeds, sizeof seeds, 0) < 0) return 1;
    srand(seeds[0]);
    srand48(seeds[1]);
    draw(1);
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    struct sockaddr_in address = {AF_INET, htons(8080)};
    if (bind(listener, (void *)&address, sizeof address) || listen(listener, 8)) return 1;
    for (char request[4096];;) {
        int connection = accept(listener, NULL, NULL);
        if (read(connection, request, sizeof request) > 0) draw(connection);
        close(connection);
    }
}
