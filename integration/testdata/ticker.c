// Preloaded into a program, this interrupts it 2,000 times a second, as a
// profiler or a language runtime does. If any signal was caught, the file that
// $TICKS names is created at exit.
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

static volatile sig_atomic_t caught;

static void tick(int number) { caught = number; }

// SIGURG is ignored by default, so one that is pending across exec does no harm.
__attribute__((constructor)) static void start(void) {
	struct sigaction action = {.sa_handler = tick, .sa_flags = SA_RESTART};
	struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGURG};
	struct itimerspec period = {.it_interval.tv_nsec = 500000, .it_value.tv_nsec = 500000};
	timer_t timer;
	if (sigaction(SIGURG, &action, NULL) || timer_create(CLOCK_MONOTONIC, &event, &timer) ||
	    timer_settime(timer, 0, &period, NULL))
		abort();
}

__attribute__((destructor)) static void report(void) {
	if (caught)
		close(creat(getenv("TICKS"), 0644));
}
