# A mail server: messages are delivered, marked and fetched, with an fsync for each change.
# Run it with `make filebench`, or set $dir and give it to `filebench -f`.

set $dir=/tmp
set $messages=1000
set $users=16
set $size=cvar(type=cvar-gamma,parameters=mean:16384;gamma:1.5)
set $seconds=10

define fileset name=spool,path=$dir,entries=$messages,dirwidth=1000000,size=$size,prealloc=80

define process name=maild,instances=1
{
  thread name=user,memsize=4m,instances=$users
  {
    flowop deletefile name=expunge,filesetname=spool

    flowop createfile name=deliver-create,filesetname=spool,fd=1
    flowop appendfilerand name=deliver-write,iosize=16k,fd=1
    flowop fsync name=deliver-sync,fd=1
    flowop closefile name=deliver-close,fd=1

    flowop openfile name=mark-open,filesetname=spool,fd=1
    flowop readwholefile name=mark-read,iosize=1m,fd=1
    flowop appendfilerand name=mark-write,iosize=16k,fd=1
    flowop fsync name=mark-sync,fd=1
    flowop closefile name=mark-close,fd=1

    flowop openfile name=fetch-open,filesetname=spool,fd=1
    flowop readwholefile name=fetch-read,iosize=1m,fd=1
    flowop closefile name=fetch-close,fd=1
  }
}

run $seconds
