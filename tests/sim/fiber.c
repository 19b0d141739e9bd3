#include "tests/sim/fiber.h"

#include <sys/mman.h>

#include "common/sparse.h"
#include "common/units.h"
#include "tests/sim/report.h"

#ifdef FIBER_UNDER_ASAN
#include <sanitizer/common_interface_defs.h>
#endif

#define STACK_BYTES (2 * MIB)
#define GUARD_BYTES (64 * KIB)

static struct fiber *leaving;
static struct fiber *arriving;

static void announce_departure(void **fake_stack)
{
#ifdef FIBER_UNDER_ASAN
    __sanitizer_start_switch_fiber(fake_stack, arriving->stack, arriving->stack_bytes);
#else
    (void)fake_stack;
#endif
}

static void announce_arrival(void *fake_stack)
{
#ifdef FIBER_UNDER_ASAN
    __sanitizer_finish_switch_fiber(fake_stack, &leaving->stack, &leaving->stack_bytes);
#else
    (void)fake_stack;
#endif
}

static void begin(void)
{
    announce_arrival(NULL);
    arriving->entry();
}

#ifdef __x86_64__

/* swapcontext() makes a system call, which would take most of a simulation's time. */
void fiber_swap_stacks(void **save, void *load);
__asm__(".pushsection .text\n"
        ".globl fiber_swap_stacks\n"
        ".type fiber_swap_stacks, @function\n"
        "fiber_swap_stacks:\n"
        "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
        "mov %rsp, (%rdi)\n"
        "mov %rsi, %rsp\n"
        "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp\n"
        "ret\n"
        ".popsection\n");

static void prepare_context(struct fiber *fiber, uint8_t *stack)
{
    enum {
        SAVED_REGISTERS = 6
    };
    uintptr_t *return_address = (uintptr_t *)(stack + STACK_BYTES) - 2;

    *return_address = (uintptr_t)begin;
    fiber->stack_pointer = return_address - SAVED_REGISTERS;
}

static void swap_contexts(struct fiber *from, struct fiber *to)
{
    fiber_swap_stacks(&from->stack_pointer, to->stack_pointer);
}

#else

static void prepare_context(struct fiber *fiber, uint8_t *stack)
{
    getcontext(&fiber->context);
    fiber->context.uc_stack = (stack_t){.ss_sp = stack, .ss_size = STACK_BYTES};
    makecontext(&fiber->context, begin, 0);
}

static void swap_contexts(struct fiber *from, struct fiber *to)
{
    swapcontext(&from->context, &to->context);
}

#endif

void fiber_create(struct fiber *fiber, void (*entry)(void))
{
    uint8_t *memory = sparse_alloc(GUARD_BYTES + STACK_BYTES);

    REQUIRE(memory && mprotect(memory, GUARD_BYTES, PROT_NONE) == 0, "no memory for a stack");
    fiber->stack = memory + GUARD_BYTES;
    fiber->stack_bytes = STACK_BYTES;
    fiber->entry = entry;
    prepare_context(fiber, memory + GUARD_BYTES);
}

void fiber_switch(struct fiber *from, struct fiber *to)
{
    void *fake_stack = NULL;

    leaving = from;
    arriving = to;
    announce_departure(&fake_stack);
    swap_contexts(from, to);
    announce_arrival(fake_stack);
}
