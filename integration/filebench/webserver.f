# A web server: many threads read small files whole, and share one access log.
# Run it with `make filebench`, or set $dir and give it to `filebench -f`.

set $dir=/tmp
set $pages=1000
set $clients=50
set $size=cvar(type=cvar-gamma,parameters=mean:16384;gamma:1.5)
set $seconds=10

define fileset name=site,path=$dir,entries=$pages,dirwidth=25,size=$size,prealloc=100,readonly
define fileset name=logs,path=$dir,entries=1,dirwidth=1,size=4k,prealloc

define flowop name=serve
{
  flowop openfile name=open,filesetname=site,fd=1
  flowop readwholefile name=read,fd=1,iosize=1m
  flowop closefile name=close,fd=1
}

define process name=httpd,instances=1
{
  thread name=visitor,memsize=4m,instances=$clients
  {
    flowop serve name=visit,iters=10
    flowop appendfilerand name=log,filesetname=logs,iosize=16k,fd=2
  }
}

run $seconds
