/* A fiber is a stack that runs only when another one switches to it. */
#pragma once

#include <stddef.h>

#if defined(__SANITIZE_ADDRESS__)
#define FIBER_UNDER_ASAN
#elif defined(__has_feature)
#if __has_feature(address_sanitizer)
#define FIBER_UNDER_ASAN
#endif
#endif

#ifndef __x86_64__
#include <ucontext.h>
#endif

/* All zero for the thread's own stack. */
struct fiber {
#ifdef __x86_64__
    void *stack_pointer;
#else
    ucontext_t context;
#endif
    const void *stack;
    size_t stack_bytes;
    void (*entry)(void);
};

/* Gives the fiber a stack, for good. `entry` must never return. */
void fiber_create(struct fiber *fiber, void (*entry)(void));
void fiber_switch(struct fiber *from, struct fiber *to);
